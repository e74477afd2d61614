package main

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

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/mkfs"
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

// A site is the folder that up runs a cluster in.
type site struct {
	dir  string
	lock *os.File // held by up and by its children, until the last has gone

	image, config string
	applied       string // a copy of config, made when up last applied it
}

// openSite locks the folder, and makes its volume if there is none.
func openSite(dir string, size int64) (_ *site, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	s := &site{dir: dir}
	s.image, s.config, s.applied = s.path("volume.img"), s.path("scout.toml"), s.path(".applied.toml")
	if err := s.validate(size); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := s.acquire(); err != nil {
		return nil, err
	}
	if !exists(s.image) {
		if _, err := mkfs.Format(s.image, mkfs.Options{Size: size}); err != nil {
			return nil, errors.Join(err, s.lock.Close())
		}
	}
	return s, nil
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// validate finds what would stop up, before anything is made.
func (s *site) validate(size int64) error {
	if _, err := (volume.Layout{}).Regions(uint64(size/blockdev.BlockSize), 0); err != nil {
		return fmt.Errorf("--size: %w", err)
	}
	text, err := os.ReadFile(s.config)
	if errors.Is(err, fs.ErrNotExist) {
		if !utf8.ValidString(s.dir) || strings.ContainsAny(s.dir, "{}") {
			return fmt.Errorf("%s: a repo's path must be UTF-8 without braces; choose another folder", cli.Quote(s.dir))
		}
		text = s.firstConfig()
	} else if err != nil {
		return err
	}
	if _, err := config.Parse(text); err != nil {
		return fmt.Errorf("%s: %w", s.config, err)
	}
	return nil
}

func (s *site) firstConfig() []byte {
	return fmt.Appendf(nil, firstConfig, s.path("repo/block{block}"))
}

// acquire waits a little, since the children of an up that was killed may still be leaving.
func (s *site) acquire() (err error) {
	s.lock, err = os.Open(s.dir)
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(2 * time.Second); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if err = syscall.Flock(int(s.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			return os.NewSyscallError("flock", err)
		}
	}
	return errors.Join(fmt.Errorf("%s is already up; stop that scoutd up first, or choose another folder", s.dir), s.lock.Close())
}

// mountPoint does not look into the folder, where a dead mount may be.
func (s *site) mountPoint(name string) (string, error) {
	if err := os.Mkdir(s.path(name), 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return s.path(name), nil
}

// configure applies scout.toml, unless the volume may have a later configuration.
func (s *site) configure(ctx context.Context, mount string, log *slog.Logger) error {
	conn, err := admin.DialPath(mount)
	if err != nil {
		return fmt.Errorf("%s: %w", mount, err)
	}
	defer conn.Close()
	stored, err := conn.Config(ctx, &admin.Empty{})
	if err != nil {
		return err
	}
	text, err := s.readConfig(stored.Text)
	if err != nil || len(stored.Text) > 0 && !s.edited(text) {
		return err
	}
	reply, err := conn.Configure(ctx, &admin.ConfigText{Text: text})
	if err != nil {
		return fmt.Errorf("apply %s: %w", s.config, err)
	}
	for _, warning := range reply.Warnings {
		log.Warn("check the configuration", slog.String("file", s.config), slog.String("warning", warning))
	}
	return os.WriteFile(s.applied, text, 0o644)
}

// readConfig returns scout.toml. A missing one is made from what the volume has, if anything.
func (s *site) readConfig(stored []byte) ([]byte, error) {
	if exists(s.config) {
		return os.ReadFile(s.config)
	}
	if len(stored) == 0 {
		stored = s.firstConfig()
	}
	return stored, os.WriteFile(s.config, stored, 0o644)
}

// edited reports whether scout.toml is newer than, or differs from, what up last applied.
func (s *site) edited(text []byte) bool {
	last, readErr := os.ReadFile(s.applied)
	then, thenErr := os.Stat(s.applied)
	now, nowErr := os.Stat(s.config)
	return errors.Join(readErr, thenErr, nowErr) != nil || !bytes.Equal(text, last) || now.ModTime().After(then.ModTime())
}
