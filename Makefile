# Each target first installs what it lacks, through scripts/setup.

# Debian keeps haproxy and nginx in the first, and scripts/setup keeps its tools in the second.
export PATH := $(PATH):/usr/sbin:$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/steelyard/bin
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
CLIPPY := cargo clippy --locked
# The commit of the latest release.
RELEASE := 3f84caf

.PHONY: run build dist test lint check-compat check-upgrade check-install soak fuzz-api bench bench-picks setup

# Start the demo. More flags go in ARGS, as in: make run ARGS='--listen 8081'
run: build
	@exec "$(TARGET)/release/steelyard" serve --demo $(ARGS)

# Leave steelyard and stubctl in target/release.
build: setup
	@echo "==> Building the release binaries. The first build takes several minutes."
	cargo build --locked --release -p steelyard -p stub-sdk

# Leave a tarball in target/dist.
dist: build
	@scripts/dist "$(TARGET)/release" "$(TARGET)/dist"

test: setup
	@scripts/setup node browser promtool peers postgres
	@echo "==> Running the Rust tests"
	cargo test --locked --workspace --features lb-core/reqwest
	@echo "==> Running the browser tests"
	cd end2end && STEELYARD_BINARY="$(TARGET)/debug/steelyard" npx playwright test

lint: setup
	@scripts/setup node linters
	cargo fmt --all --check
	$(CLIPPY) --workspace --all-targets --features lb-core/reqwest -- -D warnings
	$(CLIPPY) -p lb-core --no-default-features --features reqwest -- -D warnings
	$(CLIPPY) -p steelyard -p lb-core --lib --no-default-features --features steelyard/hydrate -- -D warnings
	cd end2end && npx eslint --max-warnings 0 .
	shellcheck .ci/run scripts/*
	python-linters -m ruff check --no-cache --select E,F,W,I,B,UP,ANN --line-length 100 app/tests/peers
	python-linters -m ruff format --no-cache --check --line-length 100 app/tests/peers

# Compare the Rust API of the two libraries with the release. It is too slow for CI.
check-compat:
	@scripts/setup rust semver
	scripts/check-compat $(RELEASE)

# Build the release, upgrade it to this build under load, and run the two on one PostgreSQL.
check-upgrade: setup
	@scripts/setup peers postgres
	scripts/check-upgrade $(RELEASE)

# Try the tarball, `cargo install` and the library packages, as a stranger would get them.
check-install: build
	@scripts/setup node browser systemd
	scripts/check-install tarball "$$(scripts/dist "$(TARGET)/release" "$(TARGET)/dist")"
	scripts/check-install cargo
	scripts/check-packages

# Ten minutes of traffic, crashes, stalls, reloads and upgrades. For another length: make soak ARGS='--duration 1h'
soak: build
	cargo run --locked --release -p bench --bin soak -- "$(TARGET)/release/steelyard" $(ARGS)

# Run schemathesis against the OpenAPI document of a local instance. ARGS go to it.
fuzz-api: build
	@scripts/setup schemathesis
	scripts/fuzz-api "$(TARGET)/release/steelyard" $(ARGS)

# Measure beside HAProxy and nginx. ARGS may name trials, such as: small large
bench: build
	@scripts/setup bench postgres
	cargo run --locked --release -p bench --bin bench -- "$(TARGET)/release/steelyard" $(ARGS)

# Time one pick of each strategy. ARGS may hold a pattern, such as: latency/10000
bench-picks: setup
	cargo bench --locked -p lb-core --no-default-features --bench pick -- $(ARGS)

# Install what any build needs: a C compiler and the wasm target.
setup:
	@scripts/setup rust wasm
