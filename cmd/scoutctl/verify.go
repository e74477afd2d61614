package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify PATH...",
		Short: "Check files and all their copies against their sums",
		Long: `Read files' online data and each of their copies, and compare them with the stored
sums. Nothing is staged. A file that passes gets the date, and any sums that it lacked.
Damage is recorded, so that a rebuild mends it. You must be able to read a file.

It names each file that is damaged or could not be read, says where, and exits 1.
A copy that has lost parity, but has the right bytes, gets only a warning.

With --manifest, it checks the files that the manifest lists, against those sums too.
It reads what sha256sum, md5sum and b3sum write, with or without --tag. Any PATH limits
that to the files at or below it. Names start at the current directory, as for
sha256sum -c, unless they lead to files only from the one directory that you name.
Without --files-from, -0 is for a manifest from sha256sum -z.`,
		Example: `  scoutctl verify -r masters
  scoutctl verify --manifest SHA256SUMS
  scoutctl find . --unverified-since 1y -0 | scoutctl verify -0 --files-from -`,
	}
	v := &verification{paths: newPathFlags(cmd), out: newPrinter[verifiedFile](cmd)}
	manifest := cmd.Flags().String("manifest", "", "also check against the sums in this `file`; - is standard input")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		job := v.paths.withBar(ctl.Job{Verb: controlpb.Verb_VERIFY, Follow: true, Examined: v.report, Summary: &v.summary})
		if cmd.Flags().Changed("manifest") {
			return v.conclude(runOnManifest(v.paths, *manifest, args, job))
		}
		return v.conclude(v.paths.run(cmd, args, job))
	}
	return cmd
}

// A verification is one run of the command.
type verification struct {
	paths *pathFlags
	out   printer[verifiedFile]
	// The summary's Failed counts the files that could not be looked at, and unread those with a place that could not.
	summary             ctl.Summary
	passed, bad, unread admin.Amount
}

// report shows a file at once. A reader that has gone must not change the verdict.
func (v *verification) report(path string, a *controlpb.Attributes, e *agentpb.Examination) error {
	f := verifiedFile{jsonPath: newJSONPath(path), Size: a.Size, Result: "ok", Sums: e.Sums, Problems: []fixityProblem{}}
	worst := agentpb.Problem_WARNING
	for _, p := range e.Problems {
		worst = max(worst, p.Kind)
		f.Problems = append(f.Problems, fixityProblem{Kind: enumKeyword(p.Kind), Place: p.Place, Text: p.Text, kind: p.Kind})
	}
	switch worst {
	case agentpb.Problem_WARNING:
		v.passed.Add(a.Size)
	case agentpb.Problem_UNREADABLE:
		v.unread.Add(a.Size)
	default:
		v.bad.Add(a.Size)
	}
	if worst != agentpb.Problem_WARNING {
		f.Result = enumKeyword(worst)
	}
	if v.out.json || len(f.Problems) > 0 {
		v.paths.bar.Clear()
		v.out.show(f)
	}
	return nil
}

// conclude prints the summary as the last line, unless the command failed before it came to any file.
func (v *verification) conclude(outcome error) error {
	outcome = v.out.finish(outcome)
	unchecked := admin.Amount{Files: v.unread.Files + v.summary.Failed.Files, Bytes: v.unread.Bytes + v.summary.Failed.Bytes}
	if outcome != nil && v.passed.Files+v.bad.Files+unchecked.Files == 0 {
		return outcome
	}
	line := fmt.Sprintf("verified %s (%s), %s, %s",
		cli.Count(v.passed.Files, "file"), cli.Bytes(v.passed.Bytes), share(v.bad, "bad"), share(unchecked, "not checked"))
	if outcome != nil && !errors.Is(outcome, cli.ErrReported) {
		cli.Report(os.Stderr, program, outcome)
		line += "; not all were counted"
	}
	fmt.Fprintln(os.Stderr, line)
	if outcome != nil || v.bad.Files+unchecked.Files > 0 {
		return cli.ErrReported
	}
	return nil
}

type verifiedFile struct {
	jsonPath
	Size uint64 `json:"size"`
	// Result is "ok", or the worst kind of its problems.
	Result   string            `json:"result"`
	Sums     map[string]string `json:"sums,omitempty"`
	Problems []fixityProblem   `json:"problems"`
}

type fixityProblem struct {
	Kind  string `json:"kind"`
	Place string `json:"place,omitempty"`
	Text  string `json:"text"`
	kind  agentpb.Problem_Kind
}

func (f verifiedFile) String() string {
	var lines []string
	for _, p := range f.Problems {
		lines = append(lines, fmt.Sprintf("%s: %s: %s", cli.Quote(f.Path), p.headline(), cli.Escape(p.Text)))
	}
	return strings.Join(lines, "\n")
}

func (p fixityProblem) headline() string {
	where := cmp.Or(map[string]string{
		"": "the file", agentpb.OnlinePlace: "the online data", copies.OutsideCopy.Repo: "the outside agent's copy",
	}[p.Place], "the copy in "+p.Place)
	switch p.kind {
	case agentpb.Problem_WARNING:
		return cli.Yellow.Of("warning") + " about " + where
	case agentpb.Problem_UNREADABLE:
		return cli.Yellow.Of("NOT CHECKED") + ": " + where + " could not be read"
	case agentpb.Problem_MISMATCH:
		return cli.Red.Of("FAILED") + ": it differs from the manifest"
	}
	return cli.Red.Of("FAILED") + ": " + where + " is damaged"
}
