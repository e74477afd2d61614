package config

import "github.com/scout-archive/scout/internal/sys/digest"

// Fixity is the [fixity] section.
type Fixity struct {
	// Sums is those that are taken of each whole file, beside BLAKE3.
	Sums digest.Set
}

func readFixity(t table) (f Fixity) {
	t.allow("sums")
	for _, name := range t.list("sums") {
		a, err := digest.ParseAlgorithm(name.text)
		if err != nil {
			t.refuseAt(name.line, "sums: %v", err)
			continue
		}
		f.Sums |= a.Set()
	}
	return f
}
