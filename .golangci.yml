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
  enable: [copyloopvar, depguard, errorlint, misspell, unconvert]
  exclusions:
    presets: [std-error-handling]
  settings:
    # The layers, top first. Each rule names one layer and the folders that may
    # import it: its own and those above. A package that no rule names is a
    # leaf: anyone may import it, and it may import only other leaves.
    depguard:
      rules:
        commands:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/cmd, desc: imports point down the layers}
        adapters:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/mount, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/control, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/mover, desc: imports point down the layers}
        archive:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/archive, desc: imports point down the layers}
        client:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/client, desc: imports point down the layers}
        posix:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/posix, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/check, desc: imports point down the layers}
        node:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/node, desc: imports point down the layers}
        leader:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/leader, desc: imports point down the layers}
        volume:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/volume, desc: imports point down the layers}
        lock:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume,internal/wire,lock}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/lock, desc: imports point down the layers}
        lsm:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume,lock,lsm}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/lsm, desc: imports point down the layers}
        format:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume,lock,lsm,internal/format}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/format, desc: imports point down the layers}
        btree:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume,lock,lsm,internal/format,btree}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/btree, desc: imports point down the layers}
        blockdev:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,internal/mount,internal/control,internal/mover,archive,client,internal/testvol,internal/posix,internal/check,internal/node,leader,internal/volume,lock,lsm,internal/format,btree,blockdev,internal/extent,internal/wire,internal/writeback}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/blockdev, desc: imports point down the layers}
