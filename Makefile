PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Python compiles a module once, when it is first imported. Most of what pip installs never is.
export PIP_COMPILE := false
unexport PYTHONDONTWRITEBYTECODE

# The compiler makes very many small allocations, and glibc serves them sooner from larger pools.
test test-slow: export GLIBC_TUNABLES := glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864:glibc.malloc.tcache_count=4096

.PHONY: figure test test-slow release-check lint docs bench slurm-check gpu-report gpu-check

figure: $(VENV)/.has-core
	$(BIN)/wpcn figure --out out

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: $(VENV)/.has-dev
	PYTHON=$(BIN)/python bash .ci/slow-tests $(if $(SHARE),--share $(SHARE))

release-check: $(VENV)/.has-learning lint docs test test-slow gpu-report
	bash .ci/installs
	bash .ci/lower-bounds
	bash .ci/newest-jax

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	rm -rf out/site
	$(BIN)/python -m docs.site.build out/site

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --out out/bench

# It starts a Slurm of its own, from Debian's slurmctld, slurmd, slurm-client and munge.
slurm-check: $(VENV)/.has-core
	$(BIN)/python -m tests.slurm

# In an environment of its own, since the CUDA plugin complains wherever it finds no driver.
gpu-report:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.has-gpu-report
	$(VENV)-gpu/bin/python -m benchmarks.gpu.report $(addprefix --card ,$(CARDS))

# It installs nothing, since a machine with a card often has no network.
gpu-check:
	$(PYTHON) -m benchmarks.gpu.check

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"wpcn-jax needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# The tests of the PyTorch bridge, and one notebook, skip without these.
$(VENV)/.has-learning: $(VENV)/.has-dev
	$(BIN)/python -m pip install --quiet torch==2.13.0 'stable-baselines3>=2.6'
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	@touch $@
