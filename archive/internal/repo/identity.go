package repo

// Identity says who opens a repo. The repo's marks record one owner, who alone
// may write or delete; anyone with the right Archive may read.
type Identity struct {
	Archive [16]byte // chosen once, at random; it outlives any volume
	Volume  [16]byte // the volume that writes to the archive
	Epoch   uint64   // raised each time that another volume takes over

	// ReadOnly makes every change fail with ErrReadOnly. Volume and Epoch then
	// do not matter.
	ReadOnly bool
}

// Supersedes reports whether a mark with this owner shuts out other. Two volumes that
// were recovered at once can have the same epoch, and then each is shut out by the
// other's mark.
func (i Identity) Supersedes(other Identity) bool {
	return i.Epoch > other.Epoch || (i.Epoch == other.Epoch && i.Volume != other.Volume)
}
