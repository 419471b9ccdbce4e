version: "2"

run:
  build-tags: [system, verbs, rpcool_instrumented]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - misspell
    - nolintlint
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Package heap reaches an embedded handle through an unexported method, which unused cannot see.
      - path: ^(rpcool|internal/txn)/
        linters: [unused]
        text: (field|type) (handle|allocating) is unused
      # A deferred Close in an example has nobody to report to.
      - path: (^|/)example_test\.go$|^examples/pingpong/
        linters: [errcheck]
        source: defer .*\.Close\(\)

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
