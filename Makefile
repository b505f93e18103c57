PYTHON ?= python3
KAFKA_PORT ?= 9092
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt
# The tests start hundreds of processes, and each would compile the source again if bytecode were not kept.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --dist loadfile --no-loadscope-reorder

.PHONY: demo install test quick docs lint kafka flink quality studies speed faults soak debezium trials ablations typescript clients
.PHONY: coverage mutations spark registry databases kubernetes image

demo: install ## a simulated business, the learner and the dashboard; ARGS="--seconds 30" passes flags
	@$(BIN)/spdstream demo $(ARGS)

install: .venv/.installed ## the product alone, into .venv

test: .venv/.test ## every test; ARGS passes flags to pytest
	@# Three workers fill two cores, as many tests wait for a broker.
	$(PYTEST) -n 3 $(ARGS)

coverage: .venv/.test ## every test, with the lines and branches that they reach
	@rm -rf build/coverage
	COVERAGE_PROCESS_START=$(CURDIR)/pyproject.toml COVERAGE_FILE=$(CURDIR)/build/coverage/data $(PYTEST) -n 3 --timeout 1200 $(ARGS)
	cd build/coverage && export COVERAGE_FILE=data COVERAGE_RCFILE=$(CURDIR)/pyproject.toml && \
		$(CURDIR)/$(BIN)/coverage combine --quiet && $(CURDIR)/$(BIN)/coverage report

mutations: .venv/.test ## breaks the gate, the guards, erasure, the join and the checkpoint, and sees whether the tests notice
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.mutations $(ARGS)

quick: .venv/.test ## the tests that start no process and fit no large model
	$(PYTEST) -q -n 2 -m quick --hypothesis-profile quick $(ARGS)

docs: .venv/.test ## rewrites docs/reference, and builds the site into build/site
	$(BIN)/python -m tools.reference
	$(BIN)/mkdocs build --quiet

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

typescript: .venv/.test ## lints, type-checks and tests the TypeScript client; needs Node 20
	clients/typescript/check

clients: .venv/.test ## installs both clients from their packages; ARGS names size, speed or shops
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.clients $(ARGS)

kafka: install ## a real Apache Kafka on loopback, in the foreground
	@exec $(BIN)/python deploy/kafka/broker.py --port $(KAFKA_PORT)

flink: .venv/.test ## the Flink job on a local cluster, with a failure on the way
	$(BIN)/python -m benchmarks.flink $(ARGS)

trials: .venv/.test .cache/uplift/.installed ## real trials beside a causal forest; ARGS is the welfare log's path
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.studies.trials $(ARGS)

ablations: .cache/outside/.installed .cache/uplift/.installed ## leaves each part of the learner for raw fields out in turn
	mkdir -p .cache/trials
	OMP_NUM_THREADS=1 .cache/uplift/bin/python -m benchmarks.peers.uplift .cache/trials
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 .cache/outside/bin/python -m benchmarks.ablations $(ARGS)

spark: .venv/.test .cache/spark/.installed ## a real Spark cluster with two workers, beside DuckDB
	$(INSTALL) -e '.[spark]'
	REAL_PARTS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests/parts/test_spark.py $(ARGS)

registry: .venv/.test ## Avro, Protobuf and JSON through a real Apicurio Registry
	REAL_PARTS=1 $(BIN)/pytest tests/parts/test_apicurio.py $(ARGS)

databases: .venv/.test .cache/databases ## `show --sql` on real PostgreSQL and MySQL
	REAL_PARTS=1 $(BIN)/pytest tests/policy/test_sql.py $(ARGS)

kubernetes: .venv/.test .cache/kubernetes ## the manifests on a real API server
	REAL_PARTS=1 $(BIN)/pytest tests/parts/test_kubernetes.py $(ARGS)

image: .venv/.test ## the Dockerfile's steps in a new Debian root; needs root and debootstrap
	REAL_PARTS=1 $(BIN)/pytest tests/parts/test_image.py $(ARGS)

quality: .cache/d3rlpy/.installed .cache/outside/.installed

speed: .cache/spark/.installed

quality studies speed: .venv/.benchmarks
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.$@ $(ARGS)

faults soak debezium: .venv/.test
	$(BIN)/python -m benchmarks.$@ $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "spdstream needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[test]'
	@# Only its matrices are read, so the old gym that it depends on stays out.
	$(INSTALL) --no-deps icu-sepsis==2.0.1
	@touch $@ .venv/.installed

.venv/.benchmarks: .venv/.test
	$(INSTALL) -e '.[benchmarks]'
	@touch $@

# d3rlpy pins old libraries, so it gets an environment of its own.
.cache/d3rlpy/.installed:
	$(PYTHON) -m venv .cache/d3rlpy
	.cache/d3rlpy/bin/pip install --quiet --disable-pip-version-check d3rlpy==2.8.1 scipy
	@touch $@

.cache/uplift/.installed:
	$(PYTHON) -m venv .cache/uplift
	.cache/uplift/bin/pip install --quiet --disable-pip-version-check econml==0.17.1 lightgbm==4.7.0 causaldata==0.1.5
	@touch $@

# Only the cluster's own jars and scripts are used. The client comes with the extra `spark`.
.cache/spark/.installed:
	$(PYTHON) -m venv .cache/spark
	.cache/spark/bin/pip install --quiet --disable-pip-version-check --no-deps --no-compile pyspark==4.3.0
	@touch $@

CONDA := micromamba create -qy --override-channels -c conda-forge -p

.cache/databases:
	$(CONDA) $(CURDIR)/$@ postgresql mysql-server

.cache/kubernetes:
	$(CONDA) $(CURDIR)/$@ kubernetes-server kubernetes-client etcd

# Other people's simulators pin old libraries too. Their declared dependencies are far more than the simulators use.
.cache/outside/.installed:
	$(PYTHON) -m venv .cache/outside
	.cache/outside/bin/pip install --quiet --disable-pip-version-check -e . d3rlpy==2.8.1 Box2D==2.3.10 pygame==2.6.1 pandas matplotlib
	.cache/outside/bin/pip install --quiet --disable-pip-version-check --no-deps or-gym==0.5.0 scope-rl==0.2.1 gym-fishing==0.1.0 gym-conservation==0.0.6
	@touch $@
