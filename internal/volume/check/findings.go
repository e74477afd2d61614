package check

import "github.com/scout-archive/scout/internal/volume/check/draft"

// findings collects what the checks find. It counts each problem, passes it to
// Options.Report, and keeps the plan of its repair.
type findings struct {
	opts  Options
	errs  *draft.FirstError
	draft *draft.Draft // for the paths of inodes

	summary Summary
	round   int // how many rounds of fixes the draft has had
	plan    plan
	// first is the first few problems, for the audit log.
	first []string
}

// restore reports a bad copy of a block, and plans to write it again.
func (f *findings) restore(p Problem, action string, r restore) {
	f.found(p)
	f.announce(p, action)
	f.plan.restores = append(f.plan.restores, r)
}

// fault reports a problem, and proposes its fix.
func (f *findings) fault(s stage, p Problem, action string, apply func()) {
	f.found(p)
	f.propose(s, p, action, apply)
}

// propose adds a fix to the plan, unless the plan has fixes of an earlier stage. A fix
// of an earlier stage replaces those in the plan. A later round finds again whatever
// is left out.
func (f *findings) propose(s stage, p Problem, action string, apply func()) {
	plan := &f.plan
	if len(plan.fixes) == 0 || s < plan.stage {
		plan.stage, plan.fixes = s, nil
	}
	if f.opts.Repair && s == plan.stage && len(plan.fixes) < maxFixes {
		plan.fixes = append(plan.fixes, fix{p, action, apply})
	}
}

// beyondRepair reports a problem that has no fix, and so stops any repair.
func (f *findings) beyondRepair(p Problem) {
	f.found(p)
	if f.plan.blocker == nil {
		f.plan.blocker = &p
	}
}

// found reports and counts a finding of the first round. Later rounds see the draft, not the volume.
func (f *findings) found(p Problem) {
	if f.round > 0 || f.errs.Err != nil {
		return
	}
	if p.Note {
		f.summary.Notes++
	} else {
		f.summary.Problems++
		f.keepForLog(p)
	}
	f.report(p)
}

// announce reports a step of a repair.
func (f *findings) announce(p Problem, action string) {
	if f.opts.Repair {
		p.Note, p.Repair = true, action
		f.report(p)
	}
}

func (f *findings) report(p Problem) {
	if f.opts.Report != nil {
		f.opts.Report(f.withPath(p))
	}
}

func (f *findings) withPath(p Problem) Problem {
	if p.Ino != 0 && p.Path == "" {
		p.Path = f.draft.Path(p.Ino)
	}
	return p
}
