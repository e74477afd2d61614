package archive

import (
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo/erasure"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
)

// A Format is one kind of stored thing, and the newest version of it that this build reads.
type Format struct {
	Name    string
	Version int
}

// Formats lists what a repo can hold.
func Formats() []Format {
	data, namespace := object.Magics()
	piece, folderMark := erasure.Formats()
	trailer, bucketMark := s3.Formats()
	return []Format{
		{"archive object", versionIn(data)},
		{"stored namespace", versionIn(namespace)},
		{"erasure piece", versionIn(piece)},
		{"erasure mark", folderMark},
		{"S3 trailer", versionIn(trailer)},
		{"S3 mark", bucketMark},
	}
}

// versionIn returns the digit that ends a magic.
func versionIn(magic string) int { return int(magic[len(magic)-1] - '0') }
