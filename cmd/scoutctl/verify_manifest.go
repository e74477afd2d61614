package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// runOnManifest applies a job to the files that a manifest lists, at or below the paths that the user has given, if any.
func runOnManifest(p *pathFlags, name string, args []string, job ctl.Job) error {
	if name == "" || name == "-" && p.list == "-" {
		return cli.Usagef("--manifest needs a file of its own")
	}
	limits, err := givenPaths(p, args)
	if err != nil {
		return err
	}
	in, err := openInput(name)
	if err != nil {
		return fmt.Errorf("verify: --manifest: %w", err)
	}
	defer in.Close()
	var outcome error
	complain := func(err error) {
		cli.Report(os.Stderr, program, fmt.Errorf("verify: --manifest %s: %w", cli.Quote(name), err))
		outcome = cli.ErrReported
	}
	m, err := ctl.ReadManifest(in, p.nul && p.list == "", limits, complain)
	if err != nil {
		return fmt.Errorf("verify: --manifest %s: %w", cli.Quote(name), err)
	}
	if m.Skipped > 0 {
		cli.Report(os.Stderr, program, fmt.Errorf("verify: passed over %s of the manifest, outside the paths that were named", cli.Count(m.Skipped, "line")))
	}
	job.Claims = m.Claims
	p.recursive = false // a sum is of one file
	return cmp.Or(p.runOn(p.cmd, m.Names(), job), outcome)
}

// givenPaths returns the arguments and the names of --files-from, of which there may be none.
func givenPaths(p *pathFlags, args []string) (paths []string, err error) {
	if p.list == "" {
		return args, nil
	}
	list, err := p.openList(args)
	if err != nil {
		return nil, err
	}
	defer list.Close()
	for name, err := range p.names(args, list) {
		if err != nil {
			return nil, fmt.Errorf("verify: %w", err)
		}
		paths = append(paths, name)
	}
	if len(paths) == 0 {
		return nil, errors.New("verify: --files-from names no file") // to drop the limit would check all of them
	}
	return paths, nil
}
