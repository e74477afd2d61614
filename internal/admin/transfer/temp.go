package transfer

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/fs"
)

// tempPrefix starts each temporary name.
const tempPrefix = fs.PartialPrefix

// tempName returns the name of a file's partial copy, with which its other temporary names start.
func tempName(name string) string {
	sum := blake3.Sum256([]byte(name))
	return tempPrefix + hex.EncodeToString(sum[:12])
}

// freshName returns a temporary name for a file that no one else is using.
func freshName(name string) string { return fmt.Sprintf("%s%016x", tempName(name), rand.Uint64()) }

// isTemp reports whether a name could be one of ours.
func isTemp(name string) bool {
	rest, ok := strings.CutPrefix(name, tempPrefix)
	_, err := hex.DecodeString(rest)
	return ok && err == nil && (len(rest) == 24 || len(rest) == 40)
}

// newNote returns the note of a file with no chunk finished.
func newNote(stamp [stampSize]byte, chunks int) []byte {
	return append(stamp[:], make([]byte, chunks)...)
}

// continues reports whether a stored note is for the same copy as a new one.
func continues(stored, fresh []byte) bool {
	return len(stored) == len(fresh) && bytes.HasPrefix(stored, fresh[:stampSize])
}
