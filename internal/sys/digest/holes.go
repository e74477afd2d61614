package digest

// A sum covers holes as zeros, and no algorithm can skip them: those of a file of 1 EiB would take
// years. So the holes that are hashed are limited to some multiple of a file's data, plus an Allowance.
const holesPerByte = 16

// An Allowance is how many bytes of holes are hashed even in a file with no data.
type Allowance uint64

const (
	// Unasked is for the sums that are taken as a file is archived. It costs about a second.
	Unasked Allowance = 1 << 30
	// Asked is for a command that can be interrupted.
	Asked Allowance = 1 << 40
)

// Covers reports whether contents of some size, with so many bytes of data, are dense enough to be hashed.
func (a Allowance) Covers(size, data uint64) bool {
	holes := size - min(size, data)
	return holes <= uint64(a) || (holes-uint64(a)-1)/holesPerByte < data
}
