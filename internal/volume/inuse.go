package volume

import (
	"bytes"
	"time"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// heartbeatSilence is how long heartbeats must stand still to show that no leader
// is running. It outlasts an election.
const heartbeatSilence = 4 * time.Second

// InUse reports whether any node has the volume mounted. It answers at once
// unless the last commit lists a member on another host; then it watches the
// heartbeats for a few seconds.
func (v *Volume) InUse() (bool, error) {
	commit, err := v.LastCommit()
	if err != nil || commit.Coordinator == "" {
		return false, err
	}
	// A running leader may reuse the tree's blocks under us, and a damaged
	// tree says nothing. In both cases the heartbeats decide.
	if s, err := Load(btree.NewReader(v.Meta, v.ID, 64), commit); err == nil {
		if alive, unknown := s.countRunning(); alive > 0 || unknown == 0 {
			return alive > 0, nil
		}
	}
	return v.heartbeatsMove()
}

// usedOnThisHost reports whether a member may be running under this kernel, in any container.
func (v *Volume) usedOnThisHost() bool {
	self, err := process.Self()
	if err != nil {
		return false
	}
	// A running leader may reuse the tree's blocks under us.
	for range 8 {
		commit, err := v.LastCommit()
		if err != nil {
			return false
		}
		if s, err := Load(btree.NewReader(v.Meta, v.ID, 64), commit); err == nil {
			return s.mayRunUnder(self.Boot)
		}
	}
	return false
}

func (s *State) mayRunUnder(boot string) bool {
	for _, m := range s.Members {
		id, err := process.Decode(m.Process)
		if err == nil && m.Status != format.Gone && id.Boot == boot && id.State() != process.Dead {
			return true
		}
	}
	return false
}

// countRunning counts the members whose process is known to be alive, and those of
// which this host cannot tell.
func (s *State) countRunning() (alive, unknown int) {
	for _, m := range s.Members {
		if m.Status == format.Gone {
			continue
		}
		switch process.StateOf(m.Process) {
		case process.Alive:
			alive++
		case process.Unknown:
			unknown++
		case process.Dead:
		}
	}
	return alive, unknown
}

// heartbeatsMove reports whether any leader writes a heartbeat within
// heartbeatSilence.
func (v *Volume) heartbeatsMove() (bool, error) {
	first, err := v.ReadHeartbeats()
	if err != nil {
		return false, err
	}
	for range heartbeatSilence / HeartbeatInterval {
		time.Sleep(HeartbeatInterval)
		if now, err := v.ReadHeartbeats(); err != nil || !bytes.Equal(now, first) {
			return err == nil, err
		}
	}
	return false, nil
}
