package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"filippo.io/age"

	"github.com/scout-archive/scout/internal/volume/format"
)

const heading = "# Keys of a Scout repo, oldest first. Without them its objects cannot be read.\n"

// generate appends a new key to the text of a file.
func generate(text []byte) ([]byte, format.KeyID, error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return nil, format.KeyID{}, err
	}
	id := newKey(identity).ID
	return fmt.Appendf(text, "\n# key %s, made %s\n%s\n", id, time.Now().UTC().Format(time.DateOnly), identity), id, nil
}

// Create writes a new file with one key, durably, for its owner alone. If the
// name is taken, the error is fs.ErrExist. Errors leave out the file's name.
func Create(path string) (format.KeyID, error) {
	if err := CheckPlace(path); err != nil {
		return format.KeyID{}, err
	}
	text, id, err := generate([]byte(heading))
	if err != nil {
		return id, err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return id, withoutPath(err)
	}
	err = cmp.Or(f.Chmod(0o600), writeAndClose(f, text), syncFolderOf(path))
	if err != nil {
		_ = os.Remove(path) // no one has been told of its key
	}
	return id, withoutPath(err)
}

// Add puts a new key at the end of a file, durably, and keeps the file's text, owner and mode.
// Errors leave out the file's name.
//
// It writes a whole new file and renames that, so that neither a crash nor a reader meets half a key.
func Add(path string) (id format.KeyID, err error) {
	if err := CheckPlace(path); err != nil {
		return id, err
	}
	path, err = filepath.EvalSymlinks(path)
	if err != nil {
		return id, withoutPath(err)
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return id, withoutPath(err)
	}
	defer folder.Close()
	// Of two at once, the second would drop the key of the first, which an agent may have used by
	// then. The lock is on the folder, because the rename replaces the file.
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX); err != nil {
		return id, fmt.Errorf("lock its folder: %w", err)
	}
	text, info, err := readRegular(path)
	if err != nil {
		return id, err
	}
	if _, err := parse(text); err != nil {
		return id, err
	}
	text, id, err = generate(text)
	if err != nil {
		return id, err
	}
	if len(text) > maxSize {
		return id, errors.New("it has no room for another key; remove its comments, or the keys that no object needs")
	}
	if err := replace(path, text, info); err != nil {
		return id, withoutPath(err)
	}
	return id, withoutPath(folder.Sync())
}

func replace(path string, text []byte, old fs.FileInfo) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*.tmp")
	if err != nil {
		return err
	}
	// An agent that could read the old file must be able to read the new.
	owner := old.Sys().(*syscall.Stat_t)
	err = cmp.Or(f.Chown(int(owner.Uid), int(owner.Gid)), f.Chmod(old.Mode().Perm()), writeAndClose(f, text))
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name()) // the first failure is the one to report
	}
	return err
}

func writeAndClose(f *os.File, text []byte) error {
	_, err := f.Write(text)
	return cmp.Or(err, f.Sync(), f.Close())
}

func syncFolderOf(path string) error {
	// The path is not cleaned, since .. after a symlink is not the folder before it.
	dir, _ := filepath.Split(path)
	folder, err := os.Open(dir + ".")
	if err != nil {
		return err
	}
	return cmp.Or(folder.Sync(), folder.Close())
}
