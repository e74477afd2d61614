package rpc

const (
	// Protocol numbers all that Scout's processes say to each other.
	Protocol = 2
	// OldestProtocol is the oldest that this release can work with. Protocol 1 was partly in gob.
	OldestProtocol = 2
)

// Versions is the protocols that a process speaks.
type Versions struct {
	Oldest, Newest uint32
}

// Own is what this release speaks.
var Own = Versions{Oldest: OldestProtocol, Newest: Protocol}

// Overlap reports whether two processes have a protocol in common.
func (v Versions) Overlap(other Versions) bool {
	return v.Oldest <= other.Newest && other.Oldest <= v.Newest
}
