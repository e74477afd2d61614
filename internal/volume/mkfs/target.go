package mkfs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/devhold"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/signature"
)

// A target is a device that Format is about to overwrite.
type target struct {
	blockdev.Device // set by openTargets

	path     string
	size     int64  // what it will have
	sizeFlag string // how the user would give that

	missing, resize, created bool
	exclusive                []*os.File // open with O_EXCL, so that the kernel cannot mount it meanwhile
}

// examine refuses a device that must not be formatted. It changes nothing.
func (t *target) examine(o Options) error {
	info, err := os.Stat(t.path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && t.size == 0:
		return fmt.Errorf("%w; give %s to create an image", syscall.ENOENT, t.sizeFlag)
	case errors.Is(err, fs.ErrNotExist):
		t.missing = true
		return nil
	case err != nil:
		return errors.Unwrap(err)
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return errors.New("not a block device or an image file")
	}
	if err := t.openExclusively(info); err != nil {
		return err
	}
	size, content, err := inspect(t.path, o.MetaDevice)
	switch {
	case err != nil:
		return err
	case content != "" && !o.Force:
		return fmt.Errorf("already holds %s; pass --force to destroy that", content)
	case t.size == 0 || t.size == size:
		t.size = size
	case !info.Mode().IsRegular():
		return fmt.Errorf("a block device has a size of its own; leave out %s", t.sizeFlag)
	case t.size < size && !o.Force:
		return fmt.Errorf("%s would cut the file short; pass --force to do that", t.sizeFlag)
	default:
		t.resize = true
	}
	return nil
}

// openExclusively opens a block device, or the loop devices over an image, exclusively.
// The kernel refuses that while one is mounted, is part of an array or swap, or is held by Scout.
func (t *target) openExclusively(info fs.FileInfo) error {
	devices := []string{t.path}
	if info.Mode().IsRegular() {
		devices = loopsOver(t.path)
	}
	for _, device := range devices {
		f, err := os.OpenFile(device, os.O_RDONLY|os.O_EXCL, 0)
		if errors.Is(err, syscall.EBUSY) {
			return inUse(t.path, device)
		}
		if err == nil { // Opening the target itself reports any other failure that matters.
			t.exclusive = append(t.exclusive, f)
		}
	}
	return nil
}

func inUse(path, device string) error {
	if device != path {
		return fmt.Errorf("in use as %s: %s", device, devhold.Describe(device))
	}
	return fmt.Errorf("in use: %s", devhold.Describe(device))
}

func loopsOver(image string) (devices []string) {
	records, _ := fs.Glob(os.DirFS("/sys/block"), "loop*/loop/backing_file") // the pattern is valid
	for _, record := range records {
		backing, err := os.ReadFile(filepath.Join("/sys/block", record))
		if err == nil && sameFile(image, strings.TrimSuffix(string(backing), "\n")) {
			name, _, _ := strings.Cut(record, "/")
			devices = append(devices, "/dev/"+name)
		}
	}
	return devices
}

// inspect returns a device's size and what it holds. It fails for a volume in use.
func inspect(path, metaPath string) (size int64, content string, err error) {
	dev, err := blockdev.Open(path, blockdev.Options{ReadOnly: true})
	if err != nil {
		return 0, "", err
	}
	defer dev.Close()
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECT, 0)
	if err != nil {
		return 0, "", err
	}
	defer f.Close()
	size, err = f.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, "", err
	}
	if v := findSuper(dev); v != nil {
		return size, "a Scout volume", requireIdle(path, metaPath, v)
	}
	content, err = signature.Detect(f, size)
	return size, content, err
}

// findSuper recognises any device of a volume, even one that would not open.
func findSuper(dev blockdev.Device) *volume.Volume {
	block := blockdev.Buffer(1)
	for _, at := range []blockdev.BlockNo{format.SuperBlock, format.SuperBlock + format.CopyDistance} {
		if dev.ReadAt(block, at) != nil {
			continue
		}
		if h, _, err := blockdev.Inspect(block); err == nil && h.Kind == format.KindSuper {
			super, _ := format.ParseSuper(blockdev.Payload(block)) // a strange one is a volume's all the same
			return &volume.Volume{ID: h.Volume, Super: super, Meta: dev, Data: dev}
		}
	}
	return nil
}

// requireIdle asks the whole volume if that opens, and otherwise the bare device.
func requireIdle(path, metaPath string, v *volume.Volume) error {
	metaMissing := v.Super.Role == format.RoleData
	for _, meta := range []string{"", metaPath} {
		if whole, err := volume.Open(path, volume.Options{MetaPath: meta, ReadOnly: true, NoHold: true}); err == nil {
			defer whole.Close()
			v, metaMissing = whole, false
			break
		}
	}
	if metaMissing {
		return errors.New("may be in use: its Scout volume does not open without its metadata device; name that with --meta-device, or if it is gone, zero this device's first MiB")
	}
	if busy, err := v.InUse(); busy || err != nil && hasHeartbeat(v) {
		return errors.New("in use: its Scout volume is mounted; stop all its nodes first")
	}
	return nil
}

// hasHeartbeat reports whether a leader is writing heartbeats. It is for a volume whose
// commits this build cannot read.
func hasHeartbeat(v *volume.Volume) bool {
	first, err := v.ReadHeartbeats()
	if err != nil {
		return false
	}
	time.Sleep(4 * volume.HeartbeatInterval)
	second, err := v.ReadHeartbeats()
	return err == nil && !bytes.Equal(first, second)
}

// openTargets resizes last, since only that cannot be undone.
func openTargets(targets []*target) (err error) {
	for _, t := range targets {
		if t.missing {
			if err := t.create(); err != nil {
				return err
			}
		}
		t.Device, err = blockdev.Open(t.path, blockdev.Options{})
		if err != nil {
			return err
		}
	}
	for _, t := range targets {
		if t.resize {
			err = errors.Join(err, os.Truncate(t.path, t.size))
		}
	}
	return err
}

// wipe removes what other tools would recognise. udev could otherwise assemble an
// old array from the device at the next boot, and have it write over the volume.
func (t *target) wipe() error {
	if t.created {
		return nil
	}
	if err := signature.Wipe(t.path); err != nil {
		return fmt.Errorf("wipe old signatures: %w", err)
	}
	return nil
}

// create makes a sparse image. Whoever can read it can join the volume, so it is private.
func (t *target) create() error {
	f, err := os.OpenFile(t.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	t.created = true
	if err := errors.Join(f.Truncate(t.size), f.Close()); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(t.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (t *target) close(failed bool) (err error) {
	if t.Device != nil {
		err = t.Close()
	}
	for _, f := range t.exclusive {
		err = errors.Join(err, f.Close())
	}
	if failed && t.created {
		err = errors.Join(err, os.Remove(t.path))
	}
	return err
}
