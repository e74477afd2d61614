package format

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"
)

func TestTraitsAreFrozen(t *testing.T) {
	now := time.Unix(1000, 0)
	plain := Inode{Mode: syscall.S_IFREG, Nlink: 1, Size: UnlistedSize, DataVersion: 2, Mtime: now.Add(4 * time.Second), MetaSeq: Seq(now.UnixNano())}
	for want, change := range map[string]func(*Inode){
		"[]":                             func(*Inode) {},
		"[13/1/0/15/9]":                  func(i *Inode) { i.Size++ },
		"[13/2/0/9223372036854775807/9]": func(i *Inode) { i.Mtime = time.Unix(-1, 0) },
		"[13/3/0/1/9]":                   func(i *Inode) { i.ArchivedVersion = 1 },
		"[13/3/0/2/9]":                   func(i *Inode) { i.ArchivedVersion = 2 },
		"[13/3/0/3/9]":                   func(i *Inode) { i.OfflineBlocks, i.OnlineBlocks = 1, 1 },
		"[13/3/0/4/9 13/4/0/0/9]":        func(i *Inode) { i.OfflineBlocks, i.Flags = 1, FlagXattrs },
		"[13/5/0/0/9]":                   func(i *Inode) { i.Mode = syscall.S_IFDIR | 0o750 },
	} {
		in := plain
		change(&in)
		traits := in.Traits()
		if got := fmt.Sprint(slices.Collect(traits.KeysNotIn(&Traits{}, 9))); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzPeekEntry(f *testing.F) {
	f.Add(Dirent{Name: "a", Ino: 300, Type: Regular}.EncodeEntry())
	f.Fuzz(func(t *testing.T, p []byte) {
		ino, kind, name, err := PeekEntry(p)
		if want, wantErr := ParseEntry(Key{}, p); (err == nil) != (wantErr == nil) || want != (Dirent{Name: string(name), Ino: ino, Type: kind}) {
			t.Errorf("%d %v %q %v, want %+v %v", ino, kind, name, err, want, wantErr)
		}
	})
}

func FuzzParseSummary(f *testing.F) {
	codec[Summary]{Summary{Regular, true, true, 300, 2, 5}, "0803ac020205", Summary.Encode, ParseSummary}.fuzz(f)
}
