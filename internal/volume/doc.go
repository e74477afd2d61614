// Package volume opens, formats and upgrades the devices of a volume, and reads and
// writes what the leader keeps on them.
//
// That is two things. The header has a [Slot] for each leader, with its claim, its two
// latest commit blocks and its heartbeat. The newest commit block points to the
// leader's tree, which lists the segments, the members and who owns which space.
// [State] is that tree as the leader has it, and [ManifestReader] as a member does. Neither
// reads more of it as the volume grows.
//
// Every header block but the heartbeats has two copies, and a reader uses either. The
// superblock and the claims are rewritten one copy at a time, so that a power cut
// leaves a good one. A commit block goes to the older of its slot's two places, so
// that a power cut leaves the commit before it.
//
// The package does not decide who may write, and takes no locks; package leader does
// that. A reader that is not the leader may find that the tree's blocks have been
// reused. It then gets blockdev.ErrMismatch, and should start again from the last
// commit.
package volume
