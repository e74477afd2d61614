package s3

import "github.com/scout-archive/scout/archive/internal/repo"

// Formats returns the magic of an object's trailer, and the version of a mark. Use backend.Formats.
func Formats() (trailer string, mark int) { return trailerMagic, repo.MarkVersion }
