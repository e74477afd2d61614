package erasure

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const lostAndFound = "lost+found"

// checkEmpty accepts a folder that is missing, or is as mkfs left it.
func checkEmpty(path string) error {
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer closeQuietly(dir)
	for {
		names, err := dir.Readdirnames(16)
		for _, name := range names {
			if name != lostAndFound && !strings.HasPrefix(name, markName) {
				return fmt.Errorf("%s has no mark and is not empty (it holds %q); use an empty folder", path, name)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// resolve follows the symbolic links in as much of a path as exists.
func resolve(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	if path == "/" {
		return path
	}
	return filepath.Join(resolve(filepath.Dir(path)), filepath.Base(path))
}

// makeFolders is os.MkdirAll, made durable.
func makeFolders(path string) (made []string, err error) {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	parent := filepath.Dir(path)
	if made, err = makeFolders(parent); err != nil {
		return made, err
	}
	if err := os.Mkdir(path, dirMode); err != nil {
		return made, err
	}
	return append(made, path), syncClose(os.Open(parent))
}

func removeInReverse(paths []string) error {
	var errs []error
	for _, path := range slices.Backward(paths) {
		errs = append(errs, os.Remove(path))
	}
	return cmp.Or(errs...)
}
