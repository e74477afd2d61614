package health

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ProbeTimeout bounds a look at a repo's components. It is longer than an erasure repo waits for a hung disk.
const ProbeTimeout = 20 * time.Second

// Status probes the components and reads the catalogue. It reads no object.
// An empty name stands for every repo.
func (m *Monitor) Status(ctx context.Context, name string, send func(*agentpb.RepoState) error) error {
	p, err := m.policies.Current(ctx)
	if err != nil {
		return err
	}
	repos, err := p.Choose(name)
	if err != nil {
		return err
	}
	for _, r := range repos {
		s := m.newRepoStatus(r)
		if err := m.measureRepo(ctx, p, &s); err != nil {
			return err
		}
		if err := send(s.RepoState); err != nil {
			return err
		}
	}
	return nil
}

// A repoStatus gathers the state of one repo.
type repoStatus struct {
	*agentpb.RepoState
	parity int
	upkeep config.Upkeep
	health repo.Health
	keys   encryption.Status
}

func (m *Monitor) newRepoStatus(r config.Repo) repoStatus {
	state := &agentpb.RepoState{Repo: r.Name, Type: string(r.Type), KeyFile: r.KeyFile}
	return repoStatus{RepoState: state, parity: backend.Traits(r).Parity}
}

func (s *repoStatus) problem(format string, args ...any) {
	s.Problems = append(s.Problems, fmt.Sprintf(format, args...))
}

func (m *Monitor) measureRepo(ctx context.Context, p *policy.Policy, s *repoStatus) error {
	if err := m.probeRepo(ctx, p, s); err != nil {
		return err
	}
	if err := m.node.Commits.Sync(ctx); err != nil {
		return err
	}
	census, err := m.catalog.Objects.Census(ctx, s.Repo, ctx.Err)
	if err != nil {
		return err
	}
	s.addCensus(&census)
	s.addKeyUse()
	u, err := m.catalog.Objects.Upkeep(ctx, s.Repo)
	if err != nil {
		return err
	}
	stored, err := backup.StatusOf(ctx, m.catalog, s.Repo)
	s.addUpkeep(&u, stored)
	return err
}

// addUpkeep follows the probe and the count of objects.
func (s *repoStatus) addUpkeep(u *format.Upkeep, stored backup.Status) {
	if s.Lost > 0 {
		s.problem("objects are lost; run scoutctl repo rebuild, which copies their files again or names them")
	}
	if s.objectsUnderLostKeys() > s.Lost+s.WrittenOff {
		s.problem("objects are under a key in lost_keys; run scoutctl repo scrub, and then scoutctl repo rebuild")
	}
	switch {
	case s.Degraded == 0:
	case slices.ContainsFunc(s.health.Components, func(c repo.Component) bool { return c.Err != nil || c.ReadOnly }):
		s.problem("objects are degraded; bring the components back, or replace them with scoutctl repo rebuild --replace")
	case s.upkeep.RebuildEvery != config.Never:
		s.problem("objects are degraded; a running agent mends them, or run scoutctl repo rebuild")
	default:
		s.problem("objects are degraded; run scoutctl repo rebuild")
	}
	s.Collected = rpc.Timestamp(u.Runs[format.JobGC].Ended)
	for _, job := range []format.UpkeepJob{format.JobGC, format.JobRepack, format.JobScrub} {
		// What a rebuild has left undone shows in the counts of objects.
		if cause := u.Runs[job].Problem; cause != "" && policy.UpkeepPeriod(job, &s.upkeep) != config.Never {
			s.problem("the agent's last %s left work undone, and it will try again: %s", job, cause)
		}
	}
	s.Scrubbed = rpc.Timestamp(u.Scrubbed.Ended)
	s.ScrubDamaged = u.Scrubbed.Damaged
	s.ScrubBegan = rpc.Timestamp(u.Scrub.Began)
	s.RebuildBegan = rpc.Timestamp(u.Rebuild.Began)
	if s.RebuildBegan != nil {
		s.problem("a replaced component is not yet filled; run scoutctl repo rebuild, unless that is running")
		// Which objects still lack its pieces is not known.
		if s.Margin > 0 {
			s.Margin = max(0, min(s.Margin, int32(s.health.Margin)-int32(u.Rebuild.Damaged)))
		}
	}
	s.addBackup(u, stored)
}

func (s *repoStatus) addBackup(u *format.Upkeep, status backup.Status) {
	s.BackupStored = rpc.Timestamp(status.Stored)
	s.BackupCurrent = status.Current
	switch {
	case u.Cause != "":
		s.problem("storing the namespace has failed since %s, so a recovery would lack later changes: %s", u.Failing.Format(time.DateTime), u.Cause)
	case status.Broken:
		s.problem("its stored namespace is lost; an agent will store it again, or run scoutctl repo gc")
	}
}

// probeRepo looks at a repo's components and its keys.
func (m *Monitor) probeRepo(ctx context.Context, p *policy.Policy, s *repoStatus) error {
	if err := s.probe(ctx, m.policies, p); err != nil {
		return err
	}
	return m.probeKeys(ctx, p, s)
}

func (s *repoStatus) probe(ctx context.Context, policies *policy.Source, p *policy.Policy) error {
	s.upkeep = p.Upkeep
	self, err := policies.Identity(ctx)
	if err != nil {
		return err
	}
	r, err := p.Open(s.Repo)
	if err != nil {
		s.Margin = -1
		s.problem("%v", err)
		return nil
	}
	brief, cancel := context.WithTimeout(ctx, ProbeTimeout)
	defer cancel()
	// Components that have not answered by then show as failed.
	s.health, err = r.Health(brief)
	if err != nil && (ctx.Err() != nil || brief.Err() == nil) {
		return err
	}
	s.Margin = int32(s.health.Margin)
	for _, c := range s.health.Components {
		s.addComponent(c)
	}
	full := slices.IndexFunc(s.health.Components, func(c repo.Component) bool { return c.Full })
	if len(s.Problems) == 0 && !s.health.Writable {
		s.problem("it has no room for new objects; run scoutctl repo gc, or add caps")
	} else if full >= 0 && s.health.Writable && !s.health.WritableWhole {
		s.problem("%s is full, so new objects lack pieces; run scoutctl repo gc, or add caps", s.health.Components[full].Name)
	}
	if owner := s.health.Owner; !self.ReadOnly && owner.Supersedes(self) {
		s.problem("%v", repo.NotOwner(owner, self))
	}
	return nil
}

func (s *repoStatus) addComponent(c repo.Component) {
	state := &agentpb.Component{Name: c.Name, Where: c.Where, State: agentpb.Component_OK, Free: c.Free, Total: c.Total}
	switch {
	case c.Err != nil:
		state.State = agentpb.Component_FAILED
		state.Error = c.Err.Error()
		s.problem("%s has failed: %v", c.Name, c.Err)
	case c.ReadOnly:
		state.State = agentpb.Component_READ_ONLY
		s.problem("%s is read-only; check its disk, and mount it for writing", c.Name)
	}
	s.Components = append(s.Components, state)
}

// addCensus follows the probe, since the margin of a degraded object depends on the components.
func (s *repoStatus) addCensus(c *objects.Census) {
	s.Objects = uint64(c.Objects)
	s.Bytes = uint64(c.Bytes)
	s.Held = uint64(c.Held)
	s.Degraded = uint64(c.Degraded)
	s.Lost = uint64(c.Lost)
	s.WrittenOff = uint64(c.WrittenOff)
	if c.Lost > 0 {
		s.Margin = min(s.Margin, -1)
	}
	for _, obj := range c.Samples {
		s.Margin = min(s.Margin, int32(s.marginOf(&obj)))
	}
}

// marginOf is for an object that is degraded, and not known to be lost.
func (s *repoStatus) marginOf(obj *format.Object) int {
	if s.health.MarginOf == nil {
		return -1
	}
	margin := s.health.MarginOf(obj.Placement, obj.Bad)
	if len(obj.Bad) == 0 {
		// A read has met a bad piece, and does not record which. A failed component would explain it.
		margin = min(margin, s.parity-1)
	}
	// Bad pieces may be bad in different stripes, or their disks may be back.
	return max(margin, min(0, s.health.MarginOf(obj.Placement, nil)))
}
