package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/config"
)

func (u *upkeep) show(e agentapi.UpkeepEvent) {
	switch p := e.Progress; {
	case p != nil && p.Waiting:
		u.bar.Clear()
		fmt.Fprintf(os.Stderr, "%s: waiting for another command on repo %s\n", program, p.Repo)
	case p != nil:
		u.bar.Set(p.Done, p.Total, fmt.Sprintf("%s: %s of %s", p.Repo, config.FormatSize(int64(p.Done)), config.FormatSize(int64(p.Total))))
	case e.Finding != nil:
		u.print(damagedObject{"object", *e.Finding})
	case e.Summary != nil:
		s := e.Summary
		u.print(upkeepSummary{"summary", *s, u.request.DryRun, u.method == agentapi.RepoRebuild})
		if u.failed = u.failed || s.Damaged > 0 || s.Error != ""; s.Error != "" {
			cli.Report(os.Stderr, program, errors.New(string(u.method)+" "+s.Repo+": "+strings.TrimPrefix(s.Error, "repo "+s.Repo+": ")))
		}
	}
	for _, f := range e.Files {
		f.Copies = append([]string{}, f.Copies...) // never null
		u.print(affectedFile{"file", f, newJSONPath(f.Path).Exact})
	}
}

func (u *upkeep) print(result fmt.Stringer) {
	if u.bar.Clear(); u.out.print(result) == nil {
		u.out.Flush() // finish reports a failure of either
	}
}

type damagedObject struct {
	Kind string `json:"kind"`
	agentapi.Finding
}

func (o damagedObject) String() string {
	lines := append([]string{fmt.Sprintf("%s: object %s: %s", o.Repo, o.Object, o.State)}, o.Faults...)
	if o.Error != "" {
		lines = append(lines, "not mended: "+o.Error)
	}
	return strings.Join(lines, "\n  ")
}

type affectedFile struct {
	Kind string `json:"kind"`
	agentapi.AffectedFile
	Exact []byte `json:"path_base64,omitempty"`
}

func (f affectedFile) String() string {
	name, rest := cli.Quote(f.Path), "no other copy"
	if f.Path == "" {
		name = fmt.Sprint("inode ", f.Ino)
	}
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
	Kind string `json:"kind"`
	agentapi.UpkeepSummary
	DryRun  bool `json:"dry_run"`
	rebuild bool
}

func (s upkeepSummary) String() string {
	text := fmt.Sprintf("%s: %d objects, %s", s.Repo, s.Objects, config.FormatSize(int64(s.Bytes)))
	switch {
	case s.rebuild && s.DryRun:
		text += fmt.Sprintf(", would be examined; %d known to be damaged", s.Damaged)
	case s.rebuild:
		text += fmt.Sprintf(", examined; %d mended, %d still damaged", s.Mended, s.Damaged)
	default:
		text += fmt.Sprintf(", verified; %d damaged", s.Damaged)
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
