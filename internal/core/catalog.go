package core

import "github.com/scout-archive/scout/internal/posix"

// What only an agent needs, to keep the namespace in the repos and to tidy them.
type (
	// NamespaceCursor is a place in Catalog.Namespace.
	NamespaceCursor = posix.Cursor
	// EntryPlace is where an entry's bytes are.
	EntryPlace = posix.EntryPlace
	// Expiry says how to empty the trash.
	Expiry = posix.Expiry
	// Resident is what an agent needs to know to release a file.
	Resident = posix.Resident
	// Implant is an inode that a recovery puts back.
	Implant = posix.Implant
)
