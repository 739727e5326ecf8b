PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DEMO := outputs/demo/$(shell date +%Y-%m-%d_%H-%M-%S)
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

# The tests start many processes, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test quick lint paper benchmark docs

install: $(INSTALLED)

# pip would byte-compile on one core. A few libraries hold files that only a later Python can read.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	touch $@

demo: $(INSTALLED)
	$(BIN)/python train.py trainer.max_steps=600 output_dir=$(DEMO)/train
	$(BIN)/python evaluate.py drops=500 scheduler.checkpoint=$(DEMO)/train/checkpoints/best.ckpt \
		output_dir=$(DEMO)/evaluate
	@echo "TensorBoard: $(BIN)/tensorboard --logdir $(DEMO)/train/tensorboard"

test: $(INSTALLED)
	$(PYTEST)

quick: $(INSTALLED)
	$(PYTEST) -m "not slow"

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
	$(BIN)/python -m benchmarks.over_time
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.waits
