package leaderpb

import (
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
)

// AddDeparted lists a member in the root, if it is lost or has failed.
func (r *Root) AddDeparted(id format.MemberID, m *format.Member) {
	switch {
	case m.Status == format.Lost:
		r.Lost = append(r.Lost, &LostMember{Id: uint64(id), OldestIntent: uint64(m.OldestIntent)})
	case m.Failed:
		r.Failed = append(r.Failed, &LostMember{Id: uint64(id), OldestIntent: uint64(m.OldestIntent)})
	}
}

// ListsAsLost reports whether a member has been expelled and is not known to have stopped.
func (r *Root) ListsAsLost(id format.MemberID) bool {
	return slices.ContainsFunc(r.GetLost(), func(m *LostMember) bool { return m.GetId() == uint64(id) })
}

// Abandoned reports whether an intent was in force when its member was lost, so that writes may yet arrive under it.
func (r *Root) Abandoned(i format.Intent) bool { return inForce(r.GetLost(), i) }

// Interrupted reports whether an intent was in force when its member was lost or failed. Blocks may
// then have been overwritten under it, whose new checksums were never committed.
func (r *Root) Interrupted(i format.Intent) bool { return r.Abandoned(i) || inForce(r.GetFailed(), i) }

func inForce(members []*LostMember, i format.Intent) bool {
	return slices.ContainsFunc(members, func(m *LostMember) bool {
		return m.GetId() == uint64(i.Member) && uint64(i.Generation) >= m.GetOldestIntent()
	})
}
