package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/digest"
)

func statCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stat PATH...",
		Short: "Show where files' contents are",
		Long: `Show where files' contents are, without staging them. A symlink is not followed.

A regular file is new (no copy yet), modified (changed since its last copy),
archived (online, with a copy), partial (partly online) or offline. Also shown are
the rule that applies to it, and why it lacks a copy if it does.

A copy is marked degraded or lost once a write, a read or a scrub has found it so.
The line "damage" then says whether the data is still on the device, or is gone.

The stored sums are shown if you may read the file, and when scoutctl verify last passed it.`,
		Example: `  scoutctl stat big.dat
  scoutctl stat -r --json /mnt/scout/projects`,
	}
	paths, out := newPathFlags(cmd), newPrinter[explainedFile](cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return out.finish(paths.run(cmd, args, ctl.Job{Verb: controlpb.Verb_STAT, Found: func(path string, a *controlpb.Attributes) error {
			return out.print(explainedFile{newFile(path, a), newPolicy(a.Policy), fixity{a.Sums, newMoment(a.Verified)}})
		}}))
	}
	return cmd
}

type file struct {
	jsonPath
	Ino          uint64   `json:"ino"`
	Type         string   `json:"type"`
	Mode         string   `json:"mode"`
	UID          uint32   `json:"uid"`
	GID          uint32   `json:"gid"`
	Size         uint64   `json:"size"`
	Mtime        moment   `json:"mtime"`
	DataVersion  uint64   `json:"data_version"`
	OnlineBytes  uint64   `json:"online_bytes"`
	OfflineBytes uint64   `json:"offline_bytes"`
	Copies       []string `json:"copies"`
	State        string   `json:"state"`
	Pinned       bool     `json:"pinned"`
	Immutable    bool     `json:"immutable,omitempty"`
	AppendOnly   bool     `json:"append_only,omitempty"`
	retentionFields
	// DegradedCopies and LostCopies are among Copies.
	DegradedCopies []string      `json:"degraded_copies,omitempty"`
	LostCopies     []string      `json:"lost_copies,omitempty"`
	Damage         copies.Damage `json:"damage,omitempty"`
}

// An explainedFile has a policy if it is a regular file.
type explainedFile struct {
	file
	*policy
	fixity
}

// A fixity has the sums of a file's current contents, by algorithm, and when those last passed scoutctl verify.
type fixity struct {
	Sums     map[string]string `json:"sums,omitempty"`
	Verified moment            `json:"verified,omitzero"`
}

func (f fixity) lines() (text string) {
	for a := range digest.All.Each() {
		if sum := f.Sums[a.String()]; sum != "" {
			text += fmt.Sprintf("\n  %-9s %s", a.String()+":", sum)
		}
	}
	if f.Verified.IsZero() {
		return text + "\n  verified: never"
	}
	return text + "\n  verified: " + f.Verified.String()
}

type policy struct {
	Rule       *uint32  `json:"rule"`
	RuleCopies []string `json:"rule_copies"`
	Waiting    string   `json:"waiting"`
	Due        moment   `json:"due,omitzero"`
	Tries      uint32   `json:"tries,omitempty"`
	LastError  string   `json:"last_error,omitempty"`
	delay      time.Duration
	waiting    controlpb.Policy_Waiting
}

func newPolicy(in *controlpb.Policy) *policy {
	if in == nil {
		return nil
	}
	p := &policy{
		Rule: in.Rule, RuleCopies: listOf(in.Repos), delay: in.Delay.AsDuration(),
		waiting: in.Waiting, Due: newMoment(in.Due), Tries: in.Tries, LastError: in.LastError,
	}
	if in.Waiting != controlpb.Policy_NOT_WAITING {
		p.Waiting = enumKeyword(in.Waiting)
	}
	return p
}

func newFile(path string, a *controlpb.Attributes) file {
	return file{
		jsonPath: newJSONPath(path), Ino: a.Ino, Type: a.Type, Mode: fmt.Sprintf("%04o", a.Mode), UID: a.Uid, GID: a.Gid, Size: a.Size,
		Mtime:       newMoment(a.Mtime),
		DataVersion: a.DataVersion, OnlineBytes: a.OnlineBytes, OfflineBytes: a.OfflineBytes,
		Copies: listOf(a.Copies), State: a.State, Pinned: a.Pinned, Immutable: a.Immutable, AppendOnly: a.AppendOnly,
		DegradedCopies: a.DegradedCopies, LostCopies: a.LostCopies, Damage: copies.Damage(a.Damage),
		retentionFields: newRetentionFields(a),
	}
}

// copyList names each copy, with any damage in brackets after a gap.
func (f file) copyList(gap string) (names []string) {
	for _, repo := range f.Copies {
		switch {
		case slices.Contains(f.LostCopies, repo):
			repo = cli.Red.Of(repo + gap + "(lost)")
		case slices.Contains(f.DegradedCopies, repo):
			repo = cli.Yellow.Of(repo + gap + "(degraded)")
		}
		names = append(names, repo)
	}
	return names
}

func (f file) flagList() (names []string) {
	if f.Immutable {
		names = append(names, "immutable")
	}
	if f.AppendOnly {
		names = append(names, "append-only")
	}
	return names
}

// shownState is the state, unless a loss would make that look better than it is.
func (f file) shownState() string {
	switch f.Damage {
	case copies.DamageCopiesLost:
		return cli.Red.Of("copies-lost")
	case copies.DamageDataLost:
		return cli.Red.Of("data-lost")
	}
	return stateColours[f.State].Of(cmp.Or(f.State, f.Type))
}

var damageTexts = map[copies.Damage]string{
	copies.DamageDegraded:   "no data is known to be lost; run scoutctl repo rebuild",
	copies.DamageCopiesLost: "the data is still on the device; run scoutctl repo rebuild",
	copies.DamageDataLost:   "data is gone: it is neither on the device nor in a whole copy;\n            scoutctl repo rebuild saves what it can",
}

func (f file) damageText() string {
	if len(f.Copies) == 0 {
		return "a block on the device is bad, and these contents have no copy;\n            scoutctl scrub heals it if an earlier version's copy has it"
	}
	return cmp.Or(damageTexts[f.Damage], string(f.Damage))
}

func (f explainedFile) String() string {
	text := fmt.Sprintf("%s\n  inode:    %d (%s, mode %s, owner %d:%d)\n  size:     %s (%s)\n  modified: %s",
		cli.Quote(f.Path), f.Ino, f.Type, f.Mode, f.UID, f.GID, cli.Bytes(f.Size), cli.Count(f.Size, "byte"), f.Mtime)
	if flags := f.flagList(); len(flags) > 0 {
		text += "\n  flags:    " + strings.Join(flags, ", ")
	}
	text += f.retentionLines()
	if f.State == "" {
		return text
	}
	text += fmt.Sprintf("\n  state:    %s (%s online, %s offline)\n  version:  %d\n  copies:   %s",
		f.shownState(), cli.Bytes(f.OnlineBytes), cli.Bytes(f.OfflineBytes), f.DataVersion, cmp.Or(strings.Join(f.copyList(" "), ", "), "none"))
	if f.Damage != "" {
		text += "\n  damage:   " + f.damageText()
	}
	text += f.lines()
	if f.Pinned {
		text += "\n  pinned:   yes"
	}
	if f.policy != nil {
		text += "\n  rule:     " + f.rule()
	}
	if f.policy != nil && f.Waiting != "" {
		text += "\n  waiting:  " + f.reason()
	}
	return text
}

func (p *policy) rule() string {
	if p.Rule == nil {
		return "none"
	}
	name := fmt.Sprint(*p.Rule)
	if *p.Rule == 0 {
		name = "the default"
	}
	if len(p.RuleCopies) == 0 {
		return name + " (no copies)"
	}
	return fmt.Sprintf("%s (to %s, %s after the last change)", name, strings.Join(p.RuleCopies, ", "), cli.FormatDuration(p.delay))
}

func (p *policy) reason() string {
	text := cmp.Or(map[controlpb.Policy_Waiting]string{
		controlpb.Policy_NO_REPO:   "the volume has no repo; add one with scoutctl config apply",
		controlpb.Policy_NO_RULE:   "no rule matches the file, so it is not archived",
		controlpb.Policy_NEVER:     "its rule says never",
		controlpb.Policy_CANCELLED: "cancelled, and put off until " + p.Due.String(),
		controlpb.Policy_NO_AGENT:  "no archive agent is running; start scoutd archive\n  due:      " + p.Due.String(),
		controlpb.Policy_ERROR:     fmt.Sprintf("try %d failed; the next is at %s", p.Tries, p.Due.String()),
		controlpb.Policy_DELAY:     "for its rule's delay, until " + p.Due.String(),
		controlpb.Policy_QUEUED:    "for its turn, since " + p.Due.String(),
	}[p.waiting], p.Waiting)
	if p.LastError != "" {
		text += "\n  error:    " + cli.Escape(p.LastError)
	}
	return text
}
