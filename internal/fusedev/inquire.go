package fusedev

import (
	"errors"
	"io/fs"
	"os"
)

// IsOption reports whether a word is one that Options may hold.
func IsOption(word string) bool { return new(settings).apply(word) }

// Ended reports whether the kernel has let go of the mount, which it does once
// that is attached nowhere and no file in it is open. In doubt it has not.
func (i Info) Ended() bool {
	if mountControlDir() != nil {
		return false
	}
	_, err := os.Lstat(abortFile(i.Major, i.Minor))
	return errors.Is(err, fs.ErrNotExist)
}
