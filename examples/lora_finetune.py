"""Fine-tune a pretrained text encoder with LoRA in Transformers' Trainer, with no learning rate.

It learns which of Python's modules a line of documentation is from. It needs transformers,
accelerate and peft, and downloads the model (90 MB) from Hugging Face.
"""

import pydoc
import random

from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    set_seed,
)

import torch_olf as olf

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MODULES = ["calendar", "logging", "statistics", "tarfile", "threading"]
STEPS, HELD_OUT = 50, 200

set_seed(0)
labels = {}
for label, module in enumerate(MODULES):
    for line in pydoc.render_doc(module, renderer=pydoc.plaintext).splitlines():
        if len(words := line.replace("|", " ").split()) >= 6:
            labels.setdefault(" ".join(words), set()).add(label)
tokenizer = AutoTokenizer.from_pretrained(MODEL)
rows = [
    {**tokenizer(line, truncation=True, max_length=20), "label": min(found)}
    for line, found in labels.items()
    if len(found) == 1
]
random.shuffle(rows)

model = AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=len(MODULES))
model = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", target_modules=["query", "value"]))
arguments = TrainingArguments(
    "runs/lora",
    max_steps=STEPS,
    per_device_train_batch_size=16,
    weight_decay=0.01,
    logging_steps=10,
    report_to="tensorboard",
    save_strategy="no",
    disable_tqdm=True,
)
trainer = Trainer(
    model,
    arguments,
    train_dataset=rows[HELD_OUT:],
    eval_dataset=rows[:HELD_OUT],
    processing_class=tokenizer,
    compute_metrics=lambda p: {"accuracy": (p.predictions.argmax(1) == p.label_ids).mean()},
)
olf.integrations.configure_trainer(trainer)  # The one line that differs from a run with AdamW.

before = trainer.evaluate()["eval_accuracy"]
trainer.train()
after = trainer.evaluate()["eval_accuracy"]
print(f"held-out accuracy: {before:.1%} before, and {after:.1%} after {STEPS} steps")
assert after > 0.6
