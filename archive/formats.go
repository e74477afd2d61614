package archive

import (
	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
)

// A Format is one kind of stored thing, and the newest version of it that this build reads.
type Format struct {
	Name    string
	Version int
}

// Formats lists what a repo can hold.
func Formats() []Format {
	data, backup := object.Magics()
	stored := []repo.Format{repo.FormatOfMagic("archive object", data), repo.FormatOfMagic("stored namespace", backup), encryption.Format()}
	var formats []Format
	for _, f := range append(stored, backend.Formats()...) {
		formats = append(formats, Format(f))
	}
	return formats
}
