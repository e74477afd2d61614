BUF                := v1.76.0
GOLANGCI_LINT      := v2.15.0
NFPM               := v2.48.0
PROTOC_GEN_GO      := v1.36.11
PROTOC_GEN_GO_GRPC := v1.6.2

# Everything but the race tests is compiled the same way, so that the programs,
# the linters and the end-to-end tests share one build of the dependencies.
export CGO_ENABLED := 0
export GOFLAGS     := $(shell go env GOFLAGS) -trimpath

# Tests mount and use loop devices. They are compiled as you, and run as root.
# make lint runs go vet.
GO_TEST := go test -count=1 -vet=off -exec '"$(CURDIR)/scripts/as-root"'
GO_TEST_URING := go test -count=1 -vet=off -p 1 -exec '"$(CURDIR)/scripts/as-root" "$(CURDIR)/scripts/with-uring"'

UNIT_TIMEOUT := 15m
E2E_TIMEOUT  := 15m
# The histories of repo faults are too slow for the race detector to see more than some.
RACE_HISTORIES := 8

.PHONY: build run package test test-package test-outside test-s3 test-kernels soak bench fuzz lint generate clean

# Static programs, in bin/.
build:
	go build -o bin/ ./cmd/...

# Two nodes and an archive, in demo/.
run: build
	@scripts/install-missing fusermount3
	bin/scoutd up demo

# A deb, an rpm and a tarball for each architecture. The version comes from git.
ARCHES  := amd64 arm64
DIST    := dist
VERSION :=
package:
	version=$(or $(VERSION),$$(packaging/version)) && \
	nfpm=$$(scripts/go-tool github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM)) && \
	packaging/build "$$nfpm" "$$version" '$(DIST)' $(ARCHES)

# The tag keeps Pebble on the Go zstd that the programs use, though cgo is on.
# The two slowest packages are named first, so that neither is left to run alone at the end.
test soak: build
	@scripts/install-missing fusermount3 gcc /usr/include/stdlib.h setfacl setfattr \
		losetup unshare mkswap mkfs.ext4 ip nft etcd etcdctl git rsync sqlite3 script systemctl spin
	GOGC=400 SCOUT_HISTORIES=$(RACE_HISTORIES) CGO_ENABLED=1 $(GO_TEST) -race -tags pebblegozstd -timeout $(UNIT_TIMEOUT) \
		./archive/internal/agent ./internal/fs $$(go list ./... | grep -Ev "^$$(go list -m)/tests(/|$$)")
	GOGC=400 $(GO_TEST) -timeout $(UNIT_TIMEOUT) -run NoHistoryLoses ./archive/internal/agent
	$(GO_TEST_URING) -timeout $(E2E_TIMEOUT) ./internal/access/fuse/fusedev ./tests/...

# Builds the last commit's packages in a clone, and installs them on hosts made of namespaces.
test-package:
	@scripts/install-missing ip etcd etcdctl git rpm systemd-analyze mandoc zsh fish prometheus promtool
	$(GO_TEST) -tags packages -run Package -timeout 30m ./tests

test-outside: test-s3 test-kernels

# Archives to a real S3 server: the one that SCOUT_S3_ENDPOINT names, or else a Ceph of its own.
test-s3:
	@scripts/install-missing fusermount3
ifdef SCOUT_S3_ENDPOINT
	$(GO_TEST) -tags outside -run RealS3 -v -timeout 30m ./tests
else
	@scripts/install-missing ip unshare setpriv curl radosgw ceph-mon ceph-osd
	go test -count=1 -exec '"$(CURDIR)/scripts/as-root" "$(CURDIR)/scripts/with-ceph"' -tags outside -run RealS3 -v -timeout 30m ./tests
endif

# Boots two of Debian 12's kernels under qemu: the oldest that Scout supports, and one that it must refuse.
OLDEST_KERNEL  := linux-image-6.12-amd64
REFUSED_KERNEL := linux-image-amd64
# The tests that depend on the kernel's caches: all in some files, and all whose names start in some ways.
KERNEL_FILES    := tests/coherence*_test.go tests/compare*_test.go tests/linearizable*_test.go
KERNEL_PREFIXES := Size|Mapping|Handles|Pairs|Rename|Listing|Sync|Root
KERNEL_TESTS     = ^Test($(KERNEL_PREFIXES)$(shell sed -n 's/^func Test\([A-Za-z0-9_]*\).*/|\1/p' $(KERNEL_FILES) | tr -d '\n'))
test-kernels: export SCOUT_PROGRAMS := $(CURDIR)/bin
test-kernels: build
	@scripts/install-missing fusermount3 setfacl setfattr sqlite3 mkfs.ext4 qemu-system-x86_64 depmod xz
	go test -count=1 -exec '"$(CURDIR)/scripts/with-kernel" $(REFUSED_KERNEL)' -tags outside -run TooOldKernel -v -timeout 15m ./tests
	go test -count=1 -exec '"$(CURDIR)/scripts/with-kernel" $(OLDEST_KERNEL)' -tags outside -run '$(KERNEL_TESTS)' -v -timeout 6h ./tests

# The same tests, run for far longer.
soak: export SCOUT_SOAK := 1
soak: UNIT_TIMEOUT := 4h
soak: E2E_TIMEOUT  := 4h
soak: RACE_HISTORIES := 200

# About 40 minutes with the peers and IOR, and 30 GiB in $TMPDIR, on an idle machine. BENCH picks some by name.
# It installs neither the peers nor IOR, and says which it leaves out.
BENCH := .
bench:
	@scripts/install-missing fusermount3 ip unshare setpriv
	@$(GO_TEST_URING) -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 2h ./leader ./tests 2>&1 | scripts/bench-table

# Each decoder's fuzz target, for five minutes.
fuzz:
	scripts/fuzz 5m

lint:
	go vet ./...
	go vet -tags manual,packages,outside ./internal/sys/cli ./tests
	lint=$$(scripts/go-tool github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT)) && \
	"$$lint" run ./...

# The generated code is committed; run this after changing a .proto file.
generate:
	go=$$(scripts/go-tool google.golang.org/protobuf/cmd/protoc-gen-go@$(PROTOC_GEN_GO)) && \
	grpc=$$(scripts/go-tool google.golang.org/grpc/cmd/protoc-gen-go-grpc@$(PROTOC_GEN_GO_GRPC)) && \
	buf=$$(scripts/go-tool github.com/bufbuild/buf/cmd/buf@$(BUF)) && \
	PATH="$${go%/*}:$${grpc%/*}:$$PATH" "$$buf" generate --template internal/rpc/buf.gen.yaml

clean:
	rm -rf bin dist
