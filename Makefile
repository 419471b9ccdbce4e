GO ?= go
GOLANGCI_LINT ?= golangci-lint

# Only the race detector, verbs and librpcool need cgo. Without it, all else shares one build with the images.
export CGO_ENABLED = 0

.PHONY: build lib dist image demo test test-system api soak fuzz models lint bench clean

build:
	$(GO) build -o bin/ ./cmd/... ./examples/...

# librpcool for C and C++, with its headers and its pkg-config file, under $(PREFIX). It needs a C compiler.
PREFIX = bin/librpcool
lib:
	GO='$(GO)' librpcool/build.sh '$(PREFIX)'

# A static archive and a Debian package, in dist/. DIST=dir and VERSION=1.2.3 change where and what.
dist:
	GO='$(GO)' deploy/dist.sh

# The images $(IMAGE) and $(IMAGE)-sidecar, which deploy/compose.yaml runs.
IMAGE ?= rpcool
image:
	mkdir -p -m 755 bin/image/empty
	$(GO) build -o bin/image/ ./cmd/rpcool ./examples/sidecar
	chmod 755 bin/image/rpcool bin/image/sidecar
	docker build --force-rm -f deploy/Dockerfile -t $(IMAGE) .
	docker build --force-rm -f examples/sidecar/Dockerfile -t $(IMAGE)-sidecar .

# make demo FILE=data.json loads that document in place of a generated one.
demo: build
	examples/demo.sh

# With these, the tests, the linters and what the tests build and install compile each dependency
# once: the tags keep the standard library the same with and without cgo. lab.Tags repeats them.
# No test reads debug information, which slows each link.
TAGS = netgo,osusergo
test test-system api lint: export GOFLAGS += -trimpath -tags=$(TAGS) -ldflags=-w

# The linters vet. Most parallel tests only wait, so more run at once than there are cores.
GOTEST = $(GO) test -vet=off -parallel 4

# The longest start first, so that no core idles at the end.
PACKAGES = ./rpcool ./pm ./...

# One more than the cores, because tests wait for disks and leases.
JOBS ?= $(shell expr $$(nproc) + 1)

# The race detector sees no shared memory, and these are slow under it. They have one
# goroutine, or mostly drive processes, or code that other packages' tests put under it.
UNRACED = /cmd/|/examples/(cooldb|sensors|socialnet|wordlist)|/internal/(cxxtest|apitest|doctest|dump|gen|instrument|models|pod|powerfail|relocate|shape|tagheap|vet)

# The last but one checks that the address window is free in a position-independent executable.
test:
	$(GOTEST) -p $(JOBS) $(PACKAGES)
	CGO_ENABLED=1 GORACE="atexit_sleep_ms=0 $$GORACE" $(GOTEST) -p $(JOBS) -race -short $$($(GO) list $(PACKAGES) | grep -Ev '$(UNRACED)')
	$(GOTEST) -buildmode=pie ./internal/window ./internal/alloc ./heap
	cd bench && $(GOTEST) ./...

# Adds new exported names, flags and JSON keys to api/, from which the tests let none go.
api:
	$(GOTEST) -count 1 -run '^TestAPIOf' ./internal/apitest ./cmd/rpcool -record

# The bank under SIGKILLs, and then everything at once. make test gives them 100 kills and one round.
KILLS ?= 10000
DURATION ?= 30m
soak:
	$(GO) test ./pm -run '^TestBankSurvivesKills$$' -count 1 -timeout 0 -v -kills $(KILLS)
	$(GO) test ./internal/soak -count 1 -timeout 0 -v -duration $(DURATION)

# Every fuzzer, one after another. FUZZ=pattern selects some.
FUZZTIME ?= 2m
fuzz:
	GO='$(GO)' .ci/fuzz -t '$(FUZZTIME)' '$(FUZZ)'

# make test checks the smaller scenes.
models:
	$(GO) test ./internal/models -count 1 -timeout 0 -v -all

# Tests that need Docker, dpkg-deb, or the emulated hardware that .ci/lab fetches.
# Only the packages that have one are linked, the longest first.
test-system:
	$(GOTEST) -tags system,$(TAGS) -p 2 -count 1 -run '^TestSystem' ./rpcool \
		$$(grep -rl --include='*_test.go' --exclude-dir=bench --exclude-dir=bin '^func TestSystem' . | xargs dirname | sort -u)
	cd bench && $(GOTEST) -tags system,$(TAGS) -count 1 -run '^TestSystem' ./containers

# The linters see the code under the tag verbs, which needs libibverbs-dev. They open the files
# that cgo's output names by full path, and -trimpath would let the build cache give them another
# checkout's output. A flag that differs between checkouts prevents that.
lint: export CGO_CPPFLAGS += -DCHECKOUT=$(firstword $(shell pwd | cksum))
lint:
	CGO_ENABLED=1 $(GOLANGCI_LINT) run --build-tags $(TAGS) ./...
	cd bench && CGO_ENABLED=1 $(GOLANGCI_LINT) run --build-tags $(TAGS) ./...

bench:
	cd bench && $(GO) run . $(BENCHFLAGS)
	cd bench && $(GO) run ./pools $(POOLFLAGS)
	cd bench && $(GO) run ./relocation
	cd bench && $(GO) run ./tiers
	cd bench && $(GO) run ./cluster
	cd bench && $(GO) run ./grpcshm
	cd bench && $(GO) run ./socialnet
	cd bench && $(GO) run ./kvcache
	cd bench && $(GO) run ./cooldb
	cd bench && $(GO) run ./cxx

clean:
	rm -rf bin dist bench/*.json
