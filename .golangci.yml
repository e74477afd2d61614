version: "2"

run:
  timeout: 10m
  relative-path-mode: gomod
  allow-parallel-runners: true

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]

linters:
  default: standard
  enable: [copyloopvar, errorlint, gocritic, misspell, unconvert]
  settings:
    gocritic:
      disable-all: true
      enabled-checks: [initClause]
  exclusions:
    presets: [std-error-handling]
