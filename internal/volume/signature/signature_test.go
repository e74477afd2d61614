package signature

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"unsafe"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// direct refuses the reads that direct I/O would.
type direct []byte

func (d direct) ReadAt(p []byte, offset int64) (int, error) {
	if offset%blockSize != 0 || len(p)%blockSize != 0 || uintptr(unsafe.Pointer(&p[0]))%blockSize != 0 {
		return 0, syscall.EINVAL
	}
	return bytes.NewReader(d).ReadAt(p, offset)
}

func wantName(t *testing.T, image []byte, want string) {
	t.Helper()
	if got, err := Detect(direct(image), int64(len(image))); err != nil || got != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestImagesMadeByTheirTools(t *testing.T) {
	for tool, want := range map[string]string{"mkfs.ext4": "ext2/3/4", "mkfs.ext2": "ext2/3/4", "mkswap": "swap"} {
		path := filepath.Join(t.TempDir(), "image")
		must(t, os.WriteFile(path, make([]byte, 4<<20), 0o600))
		if out, err := exec.Command(tool, path).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", tool, err, out)
		}
		image, err := os.ReadFile(path)
		must(t, err)
		wantName(t, image, want)
	}
}

func TestOrdinaryFiles(t *testing.T) {
	var tarred, zipped, gzipped bytes.Buffer
	must(t, tar.NewWriter(&tarred).WriteHeader(&tar.Header{Name: "a"}))
	z := zip.NewWriter(&zipped)
	_, err := z.Create("a")
	must(t, errors.Join(err, z.Close(), gzip.NewWriter(&gzipped).Close()))
	program, err := os.ReadFile("/bin/sh")
	must(t, err)

	wantName(t, tarred.Bytes(), "tar")
	wantName(t, zipped.Bytes(), "zip")
	wantName(t, gzipped.Bytes(), "gzip")
	wantName(t, program, "ELF")
}

func TestMagics(t *testing.T) {
	const size = 1<<20 + 5*512 // not a whole number of blocks
	const bootSector = "\x55\xaa"
	for _, c := range []struct {
		want   string
		magics map[int]string
	}{
		{"xfs", map[int]string{0: "XFSB"}},
		{"btrfs", map[int]string{0x10040: "_BHRfS_M"}},
		{"zfs", map[int]string{0x24000: "\x0c\xb1\xba"}},
		{"vfat", map[int]string{0x36: "FAT16   ", 510: bootSector}},
		{"vfat", map[int]string{0x52: "FAT32   ", 510: bootSector}},
		{"exfat", map[int]string{3: "EXFAT   ", 510: bootSector}},
		{"ntfs", map[int]string{3: "NTFS    ", 510: bootSector}},
		{"iso9660", map[int]string{0x8001: "CD001", 510: bootSector}},
		{"squashfs", map[int]string{0: "hsqs"}},
		{"f2fs", map[int]string{0x400: "\x10\x20\xf5\xf2"}},
		{"gfs2", map[int]string{0x10000: "\x01\x16\x19\x70"}},
		{"ocfs2", map[int]string{0x2000: "OCFSV2"}},
		{"swap", map[int]string{0xfff6: "SWAPSPACE2"}},
		{"LVM", map[int]string{0x200: "LABELONE"}},
		{"LUKS", map[int]string{0: "LUKS\xba\xbe"}},
		{"md raid", map[int]string{0x1000: "\xfc\x4e\x2b\xa9"}},
		{"md raid", map[int]string{0xfe000: "\xfc\x4e\x2b\xa9", 0: "XFSB"}},
		{"md raid", map[int]string{0xf0000: "\xfc\x4e\x2b\xa9"}},
		{"GPT", map[int]string{0x200: "EFI PART", 510: bootSector}},
		{"GPT", map[int]string{size - 512: "EFI PART"}},
		{"MBR", map[int]string{510: bootSector}},
		{"qcow2", map[int]string{0: "QFI\xfb"}},
		{"", map[int]string{1: "XFSB"}},
	} {
		image := make([]byte, size)
		for offset, magic := range c.magics {
			copy(image[offset:], magic)
		}
		wantName(t, image, c.want)
	}
}

func TestBlankDevices(t *testing.T) {
	for _, size := range []int{0, 1, 511, 512, 4095, 4096, 4097, 65536, 1 << 20} {
		wantName(t, make([]byte, size), "")
	}
}

func TestUnreadableIsNotBlank(t *testing.T) {
	if _, err := Detect(make(direct, blockSize), 1<<20); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v, want the read's error", err)
	}
}

func FuzzDetect(f *testing.F) {
	f.Add([]byte("XFSB"), uint16(0))
	f.Add([]byte("EFI PART"), uint16(512))
	f.Fuzz(func(t *testing.T, tail []byte, zeros uint16) {
		image := append(make(direct, zeros), tail...)
		_, err := Detect(image, int64(len(image)))
		must(t, err)
	})
}
