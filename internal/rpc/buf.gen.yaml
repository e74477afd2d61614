# For make generate, which puts the plugins on the PATH.
version: v2
inputs:
  - directory: .
    paths: [internal/rpc]
plugins:
  - local: protoc-gen-go
    out: .
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: .
    opt: paths=source_relative
