package rpc

// Numbers converts a list of numbers, such as inodes, to or from the type that a message has for them.
func Numbers[To, From ~uint32 | ~uint64](from []From) []To {
	if from == nil {
		return nil
	}
	to := make([]To, len(from))
	for i, n := range from {
		to[i] = To(n)
	}
	return to
}
