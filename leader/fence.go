package leader

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/pathmon"
)

// killTimeout is how long a killed process gets to exit. One whose path hangs cannot exit,
// and other nodes then wait this long for its locks, on top of the 10 s of its silence.
const killTimeout = 3 * time.Second

// A fencer expels members, and makes sure that they are off.
//
// An expelled member's lease has run out, so it starts no more writes, but some may still
// be queued on its host. If it is known to be off, it is recorded as gone and its space is
// reused. Otherwise it is recorded as lost, and its space stays out of use until someone
// confirms that it is off. Its locks are handed on in either case.
type fencer struct {
	life    *lifetime
	commits *committer
	members *memberTable
	vol     *volume.Volume
	noKill  bool
	log     *slog.Logger
}

// expel removes a member that is dead or whose lease has run out. The caller holds
// memberTable.mu. Fencing can take seconds, so it goes on in the background.
//
// The member's locks are handed on only once its new status is durable. Until then this
// leader or the next would accept a commit that it had already sent, whose items would
// then override what the locks' next holder had written. If the term ends first, the
// next leader finds the member silent and expels it again.
func (f *fencer) expel(m *member) {
	m.removed, m.fencing = true, true
	m.endSession()
	var held writeLocks
	if m.reported {
		held = f.members.locks.heldForWriting(m.id)
	}
	hung := m.hung
	f.life.tasks.Go(func() {
		failure := f.fence(m, hung)
		err := f.commits.submit(func() error {
			f.recordExpelled(m.id, held, failure)
			return nil
		})
		if err != nil {
			return
		}
		f.members.mu.Lock()
		defer f.members.mu.Unlock()
		f.members.drop(m)
	})
}

// recordExpelled runs on the commit goroutine.
func (f *fencer) recordExpelled(id format.MemberID, held writeLocks, fenceFailure error) {
	record := f.commits.state.Members[id]
	switch {
	case record == nil || record.Status != format.Active:
		// Its request to leave was committed while it was being fenced.
	case fenceFailure == nil:
		f.log.Warn("node is dead; taking back its locks and space", slog.Uint64("node", uint64(id)))
		f.commits.space.markGone(record)
	default:
		f.log.Warn("node is lost; its space stays out of use until scoutctl fence confirms that it is off",
			slog.Uint64("node", uint64(id)), slog.String("not_fenced", fenceFailure.Error()))
		f.commits.space.markLost(record, held)
	}
}

// fence makes sure that a member is off, or says why it cannot. It kills a process on
// this host, unless that is forbidden, and otherwise runs the configured fence command.
func (f *fencer) fence(m *member, hung bool) error {
	id, err := process.Decode(m.record.Process)
	if err != nil {
		return err
	}
	switch state := id.State(); {
	case state == process.Dead:
		return nil
	case state == process.Alive && hung:
		// No signal ends a process that waits for the device, and the fence command would stop this host.
		return pathmon.ErrHung
	}
	if !f.noKill {
		ctx, cancel := context.WithTimeout(f.life.ctx, killTimeout)
		defer cancel()
		if err := id.Kill(ctx); !errors.Is(err, process.ErrElsewhere) {
			return err
		}
	}
	return f.runFenceCommand(m, id)
}

func (f *fencer) runFenceCommand(m *member, id process.ID) error {
	cfg, err := f.readConfig()
	if err != nil {
		return err
	}
	if len(cfg.Fence.Command) == 0 {
		return errors.New("no fence command is configured")
	}
	ctx, cancel := context.WithTimeout(f.life.ctx, cfg.Fence.Timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, cfg.Fence.Command[0], cfg.Fence.Command[1:]...)
	cmd.Env = append(os.Environ(), "SCOUT_VOLUME="+f.vol.ID.String(), fmt.Sprint("SCOUT_NODE=", m.id),
		"SCOUT_HOST="+id.Host, fmt.Sprint("SCOUT_PID=", id.PID), "SCOUT_MOUNT="+m.record.Mount)
	cmd.WaitDelay = time.Second
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("fence command: %w: %.200s", err, out)
	}
	return nil
}

// readConfig reads the volume's configuration without its lock, which the member that is
// being fenced may hold. It reads on the commit goroutine, so no segment is freed meanwhile.
func (f *fencer) readConfig() (*config.Config, error) {
	var text []byte
	err := f.commits.submit(func() (err error) {
		text, err = f.commits.log.get(format.ItemConfig.Key())
		return err
	})
	if err != nil {
		return nil, err
	}
	return config.Parse(text)
}

// confirmOff takes the word of an operator, of a neighbour, or of a lost member itself, that it is off.
func (f *fencer) confirmOff(id format.MemberID, self bool) error {
	return f.commits.submit(func() error {
		switch m := f.commits.state.Members[id]; {
		case id >= f.commits.state.Commit.NextMember || id == 0:
			return status.Errorf(codes.NotFound, "the volume has no node %d; see scoutctl status", id)
		case m == nil:
			// It has gone already.
		case m.Status == format.Active:
			return status.Errorf(codes.FailedPrecondition, "node %d is still a member; only a lost node can be confirmed off", id)
		case !self && m.Status == format.Lost && process.StateOf(m.Process) == process.Alive:
			// A process that has been killed lasts for as long as it has writes queued.
			return status.Errorf(codes.FailedPrecondition,
				"node %d is still running on the leader's host, and may have writes queued; its space comes back when it has exited", id)
		default:
			f.commits.space.markGone(m)
		}
		return nil
	})
}

// recordStopped frees what belonged to earlier leaders and lost members whose processes
// are now known to have stopped. It runs on the commit goroutine.
func (f *fencer) recordStopped() error {
	c := f.commits
	retired := c.space.tree.retireClaims(func(claim format.Claim) bool { return ownerStopped(claim, 0) })
	if retired {
		c.mustCommit = true
	}
	for _, m := range c.state.Members {
		if m.Status == format.Lost && process.StateOf(m.Process) == process.Dead {
			c.space.markGone(m)
		}
	}
	return nil
}
