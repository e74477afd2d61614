package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func (u *upkeep) show(e *agentpb.UpkeepEvent) {
	switch p := e.Progress; {
	case p != nil && p.Waiting:
		u.bar.Clear()
		fmt.Fprintf(os.Stderr, "%s: waiting for another command on repo %s\n", program, p.Repo)
	case p != nil:
		u.bar.Set(p.Done, p.Total, fmt.Sprintf("%s: %s of %s", p.Repo, cli.Bytes(p.Done), cli.Bytes(p.Total)))
	default:
		u.bar.Clear()
		u.showResult(e)
	}
}

func (u *upkeep) showResult(e *agentpb.UpkeepEvent) {
	if f := e.Finding; f != nil {
		u.objects.show(damagedObject{"object", f.Repo, f.Object, enumKeyword(f.State), f.Faults, f.Error})
	}
	for _, f := range e.Files {
		u.files.show(affectedFile{"file", f.Repo, f.Object, f.Ino, newJSONPath(f.Path), f.Trash, f.Online, listOf(f.Copies)})
	}
	if s := e.Summary; s != nil {
		u.summaries.show(upkeepSummary{
			Kind: "summary", Repo: s.Repo, Objects: s.Objects, Bytes: s.Bytes, Damaged: s.Damaged, Mended: s.Mended,
			WithoutKey: s.WithoutKey, Resumed: s.Resumed, Error: s.Error, DryRun: u.request.DryRun, rebuild: u.rebuild,
		})
		u.failed = u.failed || s.Damaged > 0 || s.Error != ""
		if s.Error != "" {
			cli.Report(os.Stderr, program, errors.New(verb(u.cmd)+" "+s.Repo+": "+strings.TrimPrefix(s.Error, "repo "+s.Repo+": ")))
		}
	}
}

type damagedObject struct {
	Kind   string   `json:"kind"`
	Repo   string   `json:"repo"`
	Object string   `json:"object"`
	State  string   `json:"state"`
	Faults []string `json:"faults,omitempty"`
	Error  string   `json:"error,omitempty"`
}

func (o damagedObject) String() string {
	lines := append([]string{fmt.Sprintf("%s: object %s: %s", o.Repo, o.Object, o.State)}, o.Faults...)
	if o.Error != "" {
		lines = append(lines, "not mended: "+o.Error)
	}
	for i, line := range lines {
		lines[i] = cli.Escape(line)
	}
	return strings.Join(lines, "\n  ")
}

type affectedFile struct {
	Kind   string `json:"kind"`
	Repo   string `json:"repo"`
	Object string `json:"object"`
	Ino    uint64 `json:"ino"`
	jsonPath
	Trash  bool     `json:"trash"`
	Online bool     `json:"online"`
	Copies []string `json:"copies"`
}

func (f affectedFile) String() string {
	name, rest := f.orInode(f.Ino), cli.Red.Of("no other copy")
	if f.Trash {
		name += " (in the trash)"
	}
	if f.Online {
		rest = "online"
	} else if len(f.Copies) > 0 {
		rest = "also in " + strings.Join(f.Copies, ", ")
	}
	return "  file " + name + ": " + rest
}

type upkeepSummary struct {
	Kind    string `json:"kind"`
	Repo    string `json:"repo"`
	Objects uint64 `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	Damaged uint64 `json:"damaged"`
	Mended  uint64 `json:"mended"`
	// WithoutKey counts the objects of which only the pieces were verified.
	WithoutKey uint64 `json:"without_key,omitempty"`
	Resumed    bool   `json:"resumed"`
	Error      string `json:"error,omitempty"`
	DryRun     bool   `json:"dry_run"`
	rebuild    bool
}

func (s upkeepSummary) String() string {
	text := fmt.Sprintf("%s: %s, %s", s.Repo, cli.Count(s.Objects, "object"), cli.Bytes(s.Bytes))
	switch {
	case s.rebuild && s.DryRun:
		text += fmt.Sprintf(", would be examined; %d known to be damaged", s.Damaged)
	case s.rebuild:
		text += fmt.Sprintf(", examined; %d mended, %d still damaged", s.Mended, s.Damaged)
	default:
		text += fmt.Sprintf(", verified; %d damaged", s.Damaged)
	}
	if s.WithoutKey > 0 {
		text += fmt.Sprintf("; the contents of %d went unchecked, as their key is missing", s.WithoutKey)
	}
	if s.Resumed {
		text += " (in a pass that was begun earlier)"
	}
	switch {
	case s.rebuild:
	case s.Error != "":
		text += "; not finished"
	case s.Damaged > 0 && !s.DryRun:
		text += "; run scoutctl repo rebuild"
	}
	return text
}
