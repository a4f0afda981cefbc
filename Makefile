# Every target does the set-up that it needs. RANKS=2 runs the demo and the validation under MPI.
BIN := $(CURDIR)/.venv/bin
RANKS ?= 1
RUN := $(if $(filter 1,$(RANKS)),,$(BIN)/mpirun -n $(RANKS)) $(BIN)/python
# The tests start many processes, which should not each compile the same byte code.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m compileall -q femag demos && \
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder
SOURCES := pyproject.toml constraints.txt scripts/setup.sh

.PHONY: demo setup test test-fast test-ranks test-conda lint docs validate bench

demo: .venv/runtime.stamp
	$(RUN) demos/sp4.py

setup: .venv/dev.stamp
	$(BIN)/femag compile

test: .venv/dev.stamp
	$(PYTEST) -m "one and not alone"
	$(BIN)/python -m pytest -q -m alone tests/test_ranks.py

test-fast: .venv/dev.stamp
	$(PYTEST) -m fast

test-ranks: .venv/dev.stamp
	$(BIN)/mpirun -n 2 $(BIN)/python -m pytest -q -p no:cacheprovider -m parallel

test-conda:
	scripts/test_conda.sh openmpi
	scripts/test_conda.sh mpich

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.stamp
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

validate: .venv/runtime.stamp
	$(RUN) benchmarks/validate.py $(CASES)

# The device is timed beside its peers. Without OOMMF, one of them is the whole scripts' yardstick.
bench: .venv/dev.stamp $(if $(filter device $(if $(OOMMF),,scripts),$(or $(CASES),device)),.venv-magnumnp/stamp)
	$(BIN)/python benchmarks/bench.py $(CASES)

.venv/runtime.stamp: $(SOURCES)
	scripts/setup.sh fenicsx
	touch $@

.venv/dev.stamp: $(SOURCES)
	scripts/setup.sh fenicsx,dev
	touch $@ .venv/runtime.stamp

.venv/docs.stamp: $(SOURCES)
	scripts/setup.sh fenicsx,docs
	touch $@ .venv/runtime.stamp

.venv-magnumnp/stamp: benchmarks/requirements.txt | .venv/runtime.stamp
	python3 -m venv .venv-magnumnp || $(BIN)/python -m venv --clear .venv-magnumnp
	.venv-magnumnp/bin/pip install --quiet --requirement benchmarks/requirements.txt
	touch $@
