# NP is the number of MPI ranks. QUICK=1 runs the paper's examples and the benchmark on small meshes.
NP ?= 1
QUICK ?=
IN_ENV = . .venv/bin/activate &&
# The runs on several ranks come last, one at a time: a rank that waits for its turn keeps the others waiting.
# The tests start some 30 interpreters, each of which would else translate all the code again.
tests = $(IN_ENV) unset PYTHONDONTWRITEBYTECODE && python -m pytest -q -m "$(1)" --ignore tests/test_parallel.py \
	--numprocesses logical --maxprocesses 4 --dist worksteal && \
	python -m pytest -q -m "$(1)" tests/test_parallel.py
SIZE = $(if $(filter-out 0,$(QUICK)),--quick)

.PHONY: run test test-long lint docs docs-check env example1 example2 example3 paper validate stress benchmark startup scaling meshes

run: env
	@$(IN_ENV) $(if $(filter-out 1,$(NP)),mpiexec -n $(NP)) python scripts/run.py --example disk --resolution 60

test: lint
	$(call tests,not long)

test-long: env
	$(call tests,long)

lint: env
	$(IN_ENV) ruff check . && ruff format --check . && python -m mypy && lint-imports --no-cache

env:
	@scripts/setup/make_env.sh

docs: env
	$(IN_ENV) pip install --quiet --editable '.[docs]' && zensical build --strict
	@echo "To read and search it: python3 -m http.server --bind 127.0.0.1 --directory build/site, and open http://127.0.0.1:8000"

docs-check: docs
	$(IN_ENV) python -m scripts.manual.check $(ARGS)

example1 example2 example3: env
	$(IN_ENV) python -m scripts.validation.paper $@ --ranks $(NP) $(SIZE)

paper: env
	$(IN_ENV) python -m scripts.validation.paper example1 example2 example3 --ranks $(NP) $(SIZE)

validate: env
	$(IN_ENV) python -m scripts.validation.answers && python -m scripts.validation.estimates
	$(IN_ENV) python -m scripts.validation.error_bars --processes $(NP) $(or $(ARGS),--publish)

stress: env
	$(IN_ENV) $(if $(filter-out 1,$(NP)),mpiexec -n $(NP)) python -m scripts.stress.trials $(ARGS)

benchmark: env
	$(IN_ENV) pip install --quiet --editable '.[benchmark]' && python -m scripts.benchmarks.solvers $(SIZE) $(ARGS)
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.designs $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.degrees $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.drawings $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.nonlinear $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.tables $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.sweeps $(SIZE))
	$(if $(ARGS),,$(IN_ENV) python -m scripts.benchmarks.robust $(SIZE))

startup: env
	$(IN_ENV) python -m scripts.benchmarks.startup

scaling: env
	$(IN_ENV) python -m scripts.benchmarks.scaling $(ARGS)

meshes: env
	$(IN_ENV) python -m scripts.manual.make_meshes
