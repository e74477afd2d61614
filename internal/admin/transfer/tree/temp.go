package tree

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/fs"
)

// TempPrefix starts each temporary name.
const TempPrefix = fs.PartialPrefix

// PartialName returns the name of a file's partial copy, with which its other temporary names start.
func PartialName(name string) string {
	sum := blake3.Sum256([]byte(name))
	return TempPrefix + hex.EncodeToString(sum[:12])
}

// UniqueTempName returns a temporary name for a file that no one else is using.
func UniqueTempName(name string) string {
	return fmt.Sprintf("%s%016x", PartialName(name), rand.Uint64())
}

// IsTemp reports whether PartialName or UniqueTempName could have returned a name.
func IsTemp(name string) bool {
	rest, ok := strings.CutPrefix(name, TempPrefix)
	_, err := hex.DecodeString(rest)
	return ok && err == nil && (len(rest) == 24 || len(rest) == 40)
}

// NewNote returns the note of a file with no chunk finished.
func NewNote(source [SourceHashSize]byte, chunks int) []byte {
	return append(source[:], make([]byte, chunks)...)
}

// SameCopy reports whether a stored note is for the same copy as a new one.
func SameCopy(stored, fresh []byte) bool {
	return len(stored) == len(fresh) && bytes.HasPrefix(stored, fresh[:SourceHashSize])
}

// IsPartial reports whether PartialName could have returned a name.
func IsPartial(name string) bool { return IsTemp(name) && len(name) == len(TempPrefix)+24 }
