PYTHON ?= python3
BIN := .venv/bin

PACKAGES := cachecast controller protocol transmitter_agent
KERNELS = $(shell find $(PACKAGES) -name '*.c')
RELEASES := 678a5a1 0882e01 ca8090f 2b4524d

.PHONY: demo test lint compat oldest gnuradio sionna containers quick pages bench simulate soak fuzz sanitize compiled thresholds

demo: .venv/product
	$(BIN)/cachecast demo

# The workers fill the cores already, and a spare BLAS thread would spin in every process.
test quick compat: export OPENBLAS_NUM_THREADS = 1

# Three workers keep two cores busy, since many tests wait for a process.
test: compiled
	$(BIN)/pytest --numprocesses 3 --dist worksteal

quick: compiled
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@echo "No function may have a complexity over 20."
	! $(BIN)/radon cc --min D --show-complexity $(PACKAGES) | grep .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python protocol/kernels/compiler.py --check $(KERNELS)

compat: compiled $(RELEASES:%=.venv/released-%/installed)
	$(BIN)/pytest --numprocesses 2 tests/promises/across_versions.py

# The lowest version that pyproject.toml allows of each dependency, on the tests that lean on them most.
oldest: .venv/tools
	$(PYTHON) -m venv --clear .venv/oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",.*/\1==\2/p' pyproject.toml > .venv/oldest/pins.txt
	.venv/oldest/bin/pip install --quiet --no-compile -r .venv/oldest/pins.txt -e '.[test]' pytest-asyncio hypothesis odfpy openpyxl pandas psutil scipy
	.venv/oldest/bin/pytest --quiet tests/protocol tests/transmitter_agent tests/cachecast/reading/test_reader.py \
		tests/cachecast/reading/test_kinds.py tests/cachecast/reading/test_limits.py tests/promises \
		tests/cachecast/cli/test_fleet_commands.py::test_the_demo_tells_the_whole_story

gnuradio: .venv/product
	$(BIN)/python examples/gnuradio/deliver.py

sionna: .venv/sionna/installed
	.venv/sionna/bin/python examples/sionna_channel.py

# As root, with podman, runc, debootstrap and docker-compose. It all happens in a network namespace of its own.
containers: .venv/tools .venv/base-image.tar
	unshare --net --mount $(BIN)/python -m tests.deploy.containers .venv/base-image.tar

bench: compiled .venv/released-2b4524d/installed
	$(BIN)/pip install --quiet -e '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY)

pages: .venv/tools
	$(BIN)/python docs/generate.py
	$(BIN)/cachecast topology --scenario tv --side 500 --out .venv/town.json
	$(BIN)/cachecast plan --scenario tv --zipf 0.8 --scheme fastest --topology .venv/town.json --file-size 100MB --plot docs/plan.png

thresholds: .venv/tools
	$(BIN)/python -m tests.thresholds
	$(BIN)/ruff format protocol/thresholds.py

simulate: .venv/tools
	$(BIN)/python -m tests.simulation.schedule --schedules 3000

soak: .venv/tools
	SOAK_KILLS=300 $(BIN)/pytest tests/cachecast/testbed/test_soak.py
	$(BIN)/python -m tests.level --minutes 10

fuzz: .venv/tools
	$(BIN)/pip install --quiet -e '.[fuzz]'
	$(BIN)/python -m tests.fuzz messages -max_total_time=120
	$(BIN)/python -m tests.fuzz popularity -max_total_time=120

# The kernels' tests under AddressSanitizer and UndefinedBehaviorSanitizer. Python itself leaks at exit.
sanitize: .venv/tools
	KERNEL_CFLAGS='-g -fsanitize=address,undefined -fno-sanitize-recover=all' ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(cc -print-file-name=libasan.so) $$(cc -print-file-name=libstdc++.so.6)" \
	$(BIN)/pytest --numprocesses 2 -m "not slow" tests/cachecast/radio tests/controller/delivery tests/protocol \
		tests/controller/placement/test_spread.py \
		tests/transmitter_agent/test_antenna.py tests/cachecast/reading/test_reader.py tests/cachecast/reading/test_limits.py

# As an install would, so that no process pays for compiling where Python is told not to cache.
compiled: .venv/tools
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/python protocol/kernels/compiler.py $(KERNELS)

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/tools: .venv/product
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@

# Debian with Python, nginx and the wheels that the build needs, so that no image is pulled.
.venv/base-image.tar: pyproject.toml | .venv/tools
	rm -rf .venv/base-image
	debootstrap --variant=minbase --include=python3-venv,nginx-light bookworm .venv/base-image > .venv/debootstrap.log
	$(BIN)/pip wheel --quiet --wheel-dir .venv/base-image/wheels . hatchling ziglang
	printf '[global]\nno-index = true\nfind-links = /wheels\n' > .venv/base-image/etc/pip.conf
	tar -C .venv/base-image -cf $@ .
	rm -rf .venv/base-image

# Sionna brings PyTorch, so it has an environment of its own.
.venv/sionna/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -e '.[sionna]'
	touch $@

.venv/released-%/installed:
	$(PYTHON) -m venv --clear $(@D)
	git archive --prefix=cachecast/ --output=$(@D)/source.tar.gz $*
	$(@D)/bin/pip install --quiet $(@D)/source.tar.gz
	touch $@
