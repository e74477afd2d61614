package agent

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// upkeepOf returns an [upkeep] section with only some jobs on, at a short period.
func upkeepOf(jobs ...format.UpkeepJob) string {
	text := "[upkeep]\n"
	for job := range format.UpkeepJobs {
		period := "never"
		if slices.Contains(jobs, job) {
			period = "50ms"
		}
		text += fmt.Sprintf("%s_every = %q\n", job, period)
	}
	return text
}

// awaitRun returns the outcome of a run of a job that began after the call.
func (s *site) awaitRun(job format.UpkeepJob) (run format.UpkeepRun) {
	s.Helper()
	for range 2 {
		since := time.Now()
		s.await(fmt.Sprint("the agent has run ", job), func() bool {
			u, err := s.Catalog.Objects.Upkeep(s.ctx, "cold")
			s.must(err)
			run = u.Runs[job]
			return run.Ended.After(since)
		})
	}
	return run
}

func TestTheAgentCompletesDegradedObjectsWhenTheDiskIsBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	w := s.observeRepos()
	s.configure(s.wide("cold") + never + upkeepOf(format.JobRebuild))
	leave := s.startAgent()
	remount := s.unmount("cold", "1")
	ino := s.offline("f", random(1, mib))
	if obj := s.object(ino); !obj.Degraded || len(obj.Bad) != 1 {
		t.Fatalf("%+v", obj)
	}
	s.awaitRun(format.JobRebuild)
	if w.repairs.Load() > 0 {
		t.Fatal("objects were read though their disk is away")
	}
	leave()
	remount()
	s.startAgent()
	s.await("the object is whole", func() bool { return !s.object(ino).Degraded })
	s.unmount("cold", "0", "2")
	s.expect(ino, random(1, mib))
}

func TestTheAgentFindsALossAndCopiesItsFilesAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + upkeepOf(format.JobScrub, format.JobRebuild, format.JobGC))
	s.startAgent()
	ino := s.create(format.RootIno, "f", random(1, 1000))
	s.archive(ino)
	lost := s.object(ino).ID
	s.hide("cold", lost)
	s.await("the remains of the lost object are gone", func() bool {
		_, err := s.Catalog.Objects.Get(s.ctx, lost)
		return errors.Is(err, objects.ErrNoObject)
	})
	s.release(ino)
	s.expect(ino, random(1, 1000))
}

func TestTheAgentRepacksThoughGCIsAlwaysDue(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(config + upkeepOf())
	s.startAgent()
	kept := s.sparsePacks()
	s.configure(config + strings.Replace(upkeepOf(format.JobGC, format.JobRepack), "50ms", "1ms", 1))
	s.awaitRun(format.JobRepack)
	if use, err := s.Catalog.Objects.RepoUse(s.ctx, "cold"); err != nil || use.Objects != 1 {
		t.Fatalf("%+v, %v", use, err)
	}
	s.expectAll(kept)
}

func TestAutomaticGCNeitherForcesNorTakesWhatIsHeld(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(config + upkeepOf())
	s.startAgent()
	var objects []format.ObjectID
	for _, ino := range s.createMany(2, 10) {
		s.archive(ino)
		objects = append(objects, s.object(ino).ID)
	}
	held, named := objects[0].String(), objects[1].String()
	s.must(s.Catalog.Objects.Hold(s.ctx, objects[0]))
	s.repos.aroundBackup.set(failWith(syscall.ENOSPC))
	s.unlink(format.RootIno, "f0")
	s.unlink(format.RootIno, "f1")
	s.configure(config + upkeepOf(format.JobGC))
	s.awaitRun(format.JobGC)
	state, err := rpc.Last(s.viaAgent().Status(s.ctx, &agentpb.UpkeepRequest{}))
	if left := s.onDisk(); err != nil || left[held] != 3 || left[named] != 3 || !strings.Contains(strings.Join(state.Problems, "\n"), "last gc left work undone") {
		t.Fatalf("the repo holds %v, and its problems are %q, %v", left, state.Problems, err)
	}
	s.repos.aroundBackup.set(nil)
	if run, left := s.awaitRun(format.JobGC), s.onDisk(); run.Problem != "" || left[held] != 3 || left[named] != 0 {
		t.Fatalf("after %+v the repo holds %v", run, left)
	}
}

func TestACommandDoesNotWaitForTheAgentsOwnScrub(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	w := s.observeRepos()
	s.configure(s.repo("cold") + never + upkeepOf())
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", random(1, mib)))
	// At this rate the first object takes longer than any test.
	s.configure(s.repo("cold") + never + upkeepOf(format.JobScrub) + "rate = 1\n")
	s.await("the agent is scrubbing", func() bool { return w.verifies.Load() > 0 })
	if u, err := s.Catalog.Objects.Upkeep(s.ctx, "cold"); err != nil || !u.Scrubbed.Ended.IsZero() {
		t.Fatalf("the scrub has ignored its rate: %+v, %v", u, err)
	}
	if got := s.upkeep(agentpb.ReposClient.Scrub); got.Bytes < mib {
		t.Fatalf("%+v", got)
	}
}

func TestANewConfigurationReachesAJobThatIsRunning(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	w := s.observeRepos()
	config := s.repo("cold") + never
	s.configure(config + upkeepOf())
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", random(1, mib)))
	// At this rate the first object takes longer than any test.
	s.configure(config + upkeepOf(format.JobScrub) + "rate = 1\n")
	s.await("the agent is scrubbing", func() bool { return w.verifies.Load() > 0 })
	s.configure(config + upkeepOf(format.JobScrub))
	if run := s.awaitRun(format.JobScrub); run.Problem != "" {
		t.Fatalf("%+v", run)
	}
}
