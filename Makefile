PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DEMO := outputs/demo/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: install demo test lint paper benchmark docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/python train.py trainer.max_steps=600 output_dir=$(DEMO)/train
	$(BIN)/python evaluate.py drops=500 scheduler.checkpoint=$(DEMO)/train/checkpoints/best.ckpt \
		output_dir=$(DEMO)/evaluate
	@echo "TensorBoard: $(BIN)/tensorboard --logdir $(DEMO)/train/tensorboard"

test: $(INSTALLED)
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[docs]'
	$(BIN)/mkdocs build --strict

paper: $(INSTALLED)
	$(BIN)/python -m mmlearn.cli.paper

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.cell
	$(BIN)/python -m benchmarks.environments
