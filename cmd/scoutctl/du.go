package main

import (
	"fmt"
	"math/bits"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// duFlags are spelt as in GNU du.
type duFlags struct {
	summarize, all, total   bool
	maxDepth                uint16
	apparent, inodes, tiers bool
	// unit is in bytes, or 0 for the one that suits each figure.
	unit cli.Size
}

func duCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "du PATH...",
		Short: "Add up the space that files take",
		Long: `Show the space below each directory, in KiB, as GNU du would on the mount, but
without FUSE and without locks. Offline files count in full, holes do not count,
and a file with several names counts once.`,
		Example: `  scoutctl du -sh /mnt/scout/projects/*
  scoutctl du -h -d 1 --tiers /mnt/scout`,
		Args: somePaths,
	}
	f, out := newDuFlags(cmd), newLister[usage](cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q := &controlpb.UsageRequest{Files: f.all, Brief: !out.json && !f.tiers && !f.apparent}
		switch limited := cmd.Flags().Changed("max-depth"); {
		case f.summarize && (f.all || f.maxDepth > 0):
			return cli.Usagef("-s shows only each PATH, so it goes with neither -a nor -d")
		case f.summarize || limited:
			q.Depths = uint32(f.maxDepth) + 1
		}
		return out.search(cmd, args, func(s ctl.Search) error {
			var sum query.Totals
			err := s.Usage(cmd.Context(), q, func(path string, t query.Totals, top bool) error {
				if top {
					sum.Add(t)
				}
				return f.print(out, newUsage(path, t))
			})
			if total := newUsage("total", sum); err == nil && f.total {
				total.Total = true
				err = f.print(out, total)
			}
			return err
		})
	}
	return cmd
}

func newDuFlags(cmd *cobra.Command) *duFlags {
	f, flags := &duFlags{unit: 1 << 10}, cmd.Flags()
	flags.Bool("help", false, "help for du") // without -h
	flags.BoolVarP(&f.summarize, "summarize", "s", false, "show only each PATH")
	flags.BoolVarP(&f.all, "all", "a", false, "show files too")
	flags.BoolVarP(&f.total, "total", "c", false, "end with the sum of all PATHs")
	flags.Uint16VarP(&f.maxDepth, "max-depth", "d", 0, "show at most `N` levels below each PATH")
	flags.BoolVar(&f.apparent, "apparent-size", false, "add up sizes, not blocks")
	flags.BoolVar(&f.inodes, "inodes", false, "count files, not blocks")
	flags.BoolVar(&f.tiers, "tiers", false, "add two columns: what is online, and what is offline")
	unitFlag := func(name, letter string, unit cli.Size, usage string) { // the last one given wins
		flags.BoolFuncP(name, letter, usage, func(string) error {
			f.unit, f.apparent = unit, f.apparent || unit == 1
			return nil
		})
	}
	unitFlag("bytes", "b", 1, "add up sizes, and show bytes")
	unitFlag("kibibytes", "k", 1<<10, "show KiB")
	unitFlag("mebibytes", "m", 1<<20, "show MiB")
	unitFlag("human-readable", "h", 0, "show figures like 1.5G")
	flags.VarP(&f.unit, "block-size", "B", "show multiples of this size; 1 for bytes")
	return f
}

type usage struct {
	jsonPath
	Bytes    uint64 `json:"bytes"`
	Apparent uint64 `json:"apparent_bytes"`
	Online   uint64 `json:"online_bytes"`
	Offline  uint64 `json:"offline_bytes"`
	Inodes   uint64 `json:"inodes"`
	Total    bool   `json:"total,omitempty"`
}

func newUsage(path string, t query.Totals) usage {
	return usage{jsonPath: newJSONPath(path), Bytes: t.Bytes, Apparent: t.Apparent, Online: t.Online, Offline: t.Offline, Inodes: t.Inodes}
}

func (f *duFlags) print(out *lister[usage], u usage) error {
	if out.json {
		return out.encode(u)
	}
	var columns string
	switch {
	case f.inodes && f.unit == 0:
		columns = roundUp(u.Inodes)
	case f.inodes:
		columns = strconv.FormatUint(u.Inodes, 10)
	case f.apparent:
		columns = f.amount(u.Apparent)
	default:
		columns = f.amount(u.Bytes)
	}
	if f.tiers {
		columns += "\t" + f.amount(u.Online) + "\t" + f.amount(u.Offline)
	}
	return out.line(columns+"\t", u.Path)
}

func (f *duFlags) amount(bytes uint64) string {
	if f.unit == 0 {
		return roundUp(bytes)
	}
	return strconv.FormatUint(divideUp(bytes, 1, uint64(f.unit)), 10)
}

// divideUp returns n times scale over unit, rounded up. The scale is at most the unit.
func divideUp(n, scale, unit uint64) uint64 {
	hi, lo := bits.Mul64(n, scale)
	quotient, rest := bits.Div64(hi, lo, unit)
	return quotient + min(rest, 1)
}

// roundUp writes a figure as du -h does: never too low, and with a decimal below 10.
func roundUp(n uint64) string {
	if n < 1024 {
		return strconv.FormatUint(n, 10)
	}
	unit, letters := uint64(1024), "KMGTPE"
	for divideUp(n, 1, unit) >= 1024 {
		unit, letters = unit<<10, letters[1:]
	}
	if tenths := divideUp(n, 10, unit); tenths < 100 {
		return fmt.Sprintf("%d.%d%c", tenths/10, tenths%10, letters[0])
	}
	return fmt.Sprintf("%d%c", divideUp(n, 1, unit), letters[0])
}
