package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/sys/cli"
)

const firstConfig = `# scoutd up applies this file when it has changed. While the volume is mounted,
# use scoutctl config apply. With no rules, every file is copied to every repo a
# minute after its last change.

[repo.cold]
type = "erasure"
path = %q
data = 4
parity = 2
`

// A folder holds all the files of a cluster.
type folder struct {
	backend Backend
	dir     string
	lock    *os.File // held by the supervisor and by its children, until the last has gone

	image, config string
	applied       string // a copy of config, made when it was last applied
}

// openFolder locks the folder, and makes its volume if there is none.
func openFolder(dir string, size int64, backend Backend) (_ *folder, err error) {
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	f := &folder{backend: backend, dir: dir}
	f.image, f.config, f.applied = f.path("volume.img"), f.path("scout.toml"), f.path(".applied.toml")
	if err := f.validate(size); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := f.takeLock(); err != nil {
		return nil, err
	}
	if !exists(f.image) {
		if err := backend.Format(f.image, size); err != nil {
			return nil, errors.Join(err, f.lock.Close())
		}
	}
	return f, nil
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// validate finds what would stop the cluster from starting, before anything is made.
func (f *folder) validate(size int64) error {
	if err := f.backend.CheckSize(size); err != nil {
		return fmt.Errorf("--size: %w", err)
	}
	text, err := os.ReadFile(f.config)
	if errors.Is(err, fs.ErrNotExist) {
		if !utf8.ValidString(f.dir) || strings.ContainsAny(f.dir, "{}") {
			return fmt.Errorf("%s: a repo's path must be UTF-8 without braces; choose another folder", cli.Quote(f.dir))
		}
		text = f.firstConfig()
	} else if err != nil {
		return err
	}
	if err := f.backend.CheckConfig(text); err != nil {
		return fmt.Errorf("%s: %w", f.config, err)
	}
	return nil
}

func (f *folder) firstConfig() []byte {
	return fmt.Appendf(nil, firstConfig, f.path("repo/block{block}"))
}

// takeLock waits a little, since the children of a supervisor that was killed may still be leaving.
func (f *folder) takeLock() (err error) {
	f.lock, err = os.Open(f.dir)
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		err = syscall.Flock(int(f.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return os.NewSyscallError("flock", err)
		}
	}
	return errors.Join(fmt.Errorf("%s is already up; stop that scoutd up first, or choose another folder", f.dir), f.lock.Close())
}

// mountPoint does not look into the folder, where a dead mount may be.
func (f *folder) mountPoint(name string) (string, error) {
	if err := os.Mkdir(f.path(name), 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return f.path(name), nil
}

// configure applies scout.toml, unless the volume may have a later configuration. Someone
// may have run scoutctl config apply, which an unchanged file must not undo.
func (f *folder) configure(ctx context.Context, mount string, log *slog.Logger) error {
	stored, err := f.backend.Config(ctx, mount)
	if err != nil {
		return err
	}
	text, err := f.readConfig(stored)
	if err != nil || len(stored) > 0 && !f.edited(text) {
		return err
	}
	warnings, err := f.backend.ApplyConfig(ctx, mount, text)
	if err != nil {
		return fmt.Errorf("apply %s: %w", f.config, err)
	}
	for _, warning := range warnings {
		log.Warn("check the configuration", slog.String("file", f.config), slog.String("warning", warning))
	}
	return os.WriteFile(f.applied, text, 0o644)
}

// readConfig returns scout.toml. A missing one is made from what the volume has, if anything.
func (f *folder) readConfig(stored []byte) ([]byte, error) {
	if exists(f.config) {
		return os.ReadFile(f.config)
	}
	if len(stored) == 0 {
		stored = f.firstConfig()
	}
	return stored, os.WriteFile(f.config, stored, 0o644)
}

// edited reports whether scout.toml is newer than, or differs from, what was last applied.
func (f *folder) edited(text []byte) bool {
	last, readErr := os.ReadFile(f.applied)
	then, thenErr := os.Stat(f.applied)
	now, nowErr := os.Stat(f.config)
	return errors.Join(readErr, thenErr, nowErr) != nil || !bytes.Equal(text, last) || now.ModTime().After(then.ModTime())
}
