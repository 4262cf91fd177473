from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read(directory):
    """Return {tag: {step: value}} from the event files, which must repeat no step."""
    events = EventAccumulator(str(directory), size_guidance={"scalars": 0}).Reload()
    series = {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}
    for points in series.values():
        assert len({point.step for point in points}) == len(points)
    return {tag: {point.step: point.value for point in points} for tag, points in series.items()}
