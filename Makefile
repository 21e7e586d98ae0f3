# Each target installs the Debian packages that it needs, through sudo when not run as root.

.PHONY: build deb install repo signed-repo reproducible audit release
.PHONY: demo sandbox test lint bench fuzz build-packages
.NOTPARALLEL:

build: build-packages
	@PROFILE=release scripts/build

deb: build
	@scripts/make-debs

install: deb
	@scripts/install-debs

repo: deb
	@scripts/make-repo

# For publishing: it builds nothing, and takes no throw-away key.
signed-repo:
	@test -n "$$SIGNING_KEY$$SIGNING_KEY_TEXT" || { echo "Set SIGNING_KEY or SIGNING_KEY_TEXT." >&2; exit 1; }
	@scripts/make-repo

reproducible: deb
	@scripts/check-reproducible

audit: build-packages
	scripts/cargo-deny check advisories

release:
	@scripts/check-release "$$TAG"
	@$(MAKE) audit reproducible

demo: build-packages
	@demo/start /src/demo/tour

sandbox: build-packages
	@demo/start /src/demo/shell

# Each crate is built once, so the state for incremental builds would only cost time.
test: export CARGO_INCREMENTAL = 0
test: lint
	scripts/need oathtool openssh-client
	cargo test --locked --workspace
	scripts/test-as-root
	demo/start /src/demo/tour

lint: build-packages
	@scripts/need-rust --with-lints
	scripts/lint

bench: build-packages
	@bench/run

fuzz: build-packages
	@fuzz/run

build-packages:
	@scripts/need gcc libc6-dev pkg-config libpam0g-dev libssl-dev libcrypt-dev libqb-dev libsqlite3-dev
	@scripts/need-rust
