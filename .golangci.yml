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
            - "!${base-path}/{tests,cmd,examples}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/cmd, desc: imports point down the layers}
        # The public API stands on internal/core and internal/archive, and nothing inside depends on it.
        api:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,examples}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/client, desc: imports point down the layers}
        api-imports:
          files:
            - "${base-path}/client/**"
            - "!$test"
          allow: [$gostd, golang.org/x/sys/unix, github.com/scout-archive/scout/internal/core, "github.com/scout-archive/scout/internal/archive$"]
        examples:
          files:
            - "${base-path}/examples/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal, desc: an example must build in another module}
        adapters:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples}/**"
            - "!${base-path}/internal/{cli,mount,control,mover}/**"
          deny:
            - {pkg: "github.com/scout-archive/scout/internal/cli$", desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/mount, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/control, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/mover, desc: imports point down the layers}
        archive:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/archive, desc: imports point down the layers}
        core:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/core, desc: imports point down the layers}
        posix:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/posix, desc: imports point down the layers}
            - {pkg: github.com/scout-archive/scout/internal/check, desc: imports point down the layers}
        node:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/node, desc: imports point down the layers}
        leader:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/leader, desc: imports point down the layers}
        volume:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/volume, desc: imports point down the layers}
        lock:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume,wire,lock}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/lock, desc: imports point down the layers}
        lsm:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume,lock,lsm}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/lsm, desc: imports point down the layers}
        format:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume,lock,lsm,format}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/format, desc: imports point down the layers}
        btree:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume,lock,lsm,format,btree}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/btree, desc: imports point down the layers}
        blockdev:
          files:
            - $all
            - "!$test"
            - "!${base-path}/{tests,cmd,examples,client}/**"
            - "!${base-path}/internal/{cli,mount,control,mover,archive,core,testvol,posix,check,node,leader,volume,lock,lsm,format,btree,blockdev,extent,nearby,wire,writeback}/**"
          deny:
            - {pkg: github.com/scout-archive/scout/internal/blockdev, desc: imports point down the layers}
