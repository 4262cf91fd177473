"""Whether a run goes on as it was recorded."""

import torch

#: Room for another processor's rounding. A change of rule moves a run by far more.
TOLERANCE = {torch.float64: 1e-7, torch.float32: 1e-4, torch.float16: 4e-3, torch.bfloat16: 3e-2}
#: The stepper may stop anywhere within 0.05% of a level, and rounding can decide where.
STEPPER_TOLERANCE = 2e-3


def assert_close(actual, expected, tolerance):
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        actual, expected = [actual[key] for key in expected], list(expected.values())
    if isinstance(expected, list):
        for own, recorded in zip(actual, expected, strict=True):
            assert_close(own, recorded, tolerance)
    else:
        torch.testing.assert_close(
            actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True, check_device=False
        )


def assert_same_steps(mode, opt, first, recorded_steps):
    tolerance = max(TOLERANCE[mode.dtype], STEPPER_TOLERANCE * (mode.kind == "OLF"))
    steps = mode.advance(opt, range(first, mode.steps))
    for own, recorded in zip(steps, recorded_steps[first:], strict=True):
        for part in ("parameters", "multipliers"):
            assert_close(own[part], recorded[part], tolerance)
        # Not on_schedule and the residuals: they judge the steps, and other tests hold them.
        for field in ("step", "t", "V", "plan", "objective", "multipliers"):
            assert_close(own["snapshot"][field], recorded["snapshot"][field], tolerance)
