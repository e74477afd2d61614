package format

import (
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
)

// A codec is one kind of value, with a sample whose encoding is frozen.
type codec[T any] struct {
	sample T
	frozen string
	encode func(T) []byte
	parse  func([]byte) (T, error)
}

func byPointer[T any](encode func(*T) []byte) func(T) []byte {
	return func(v T) []byte { return encode(&v) }
}

// keeps checks a row as it was before it gained its last fields.
func (c codec[T]) keeps(f *testing.F, earlier T, frozen string) {
	p := c.encode(earlier)
	if got, err := c.parse(p); hex.EncodeToString(p) != frozen || err != nil || !reflect.DeepEqual(got, earlier) {
		f.Errorf("the earlier sample encodes as %x, which parses as %+v, %v", p, got, err)
	}
}

// fuzz checks the sample, and that whatever parses survives a round trip.
func (c codec[T]) fuzz(f *testing.F) {
	p := c.encode(c.sample)
	if got := hex.EncodeToString(p); got != c.frozen {
		f.Errorf("the sample encodes as %s", got)
	}
	for _, p := range [][]byte{p, append(p[:len(p):len(p)], "a later field"...)} {
		if got, err := c.parse(p); err != nil || !reflect.DeepEqual(got, c.sample) {
			f.Errorf("%x parses as %+v, %v", p, got, err)
		}
	}
	for n := range len(p) + 1 {
		f.Add(p[:n])
		f.Add(encoder(p[:n:n]).uint(math.MaxUint64).uint(math.MaxUint64).bytes(p[n:]).raw())
	}
	f.Fuzz(func(t *testing.T, p []byte) {
		v, err := c.parse(p)
		if err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatalf("refused with %v", err)
			}
			return
		}
		if again, err := c.parse(c.encode(v)); err != nil || !reflect.DeepEqual(again, v) {
			t.Fatalf("%+v comes back as %+v, %v", v, again, err)
		}
	})
}

func (e encoder) raw() []byte { return e }

func FuzzParseSuper(f *testing.F) {
	codec[Super]{
		Super{Version: Version, Features: 2, Role: RoleData, ClusterKey: [32]byte{3}, NameKey: NameKey{4}, ArchiveID: [16]byte{5}, MetaPath: "/m"},
		"0102012003000000000000000000000000000000000000000000000000000000000000002004000000000000000000000000" +
			"000000000000000000000000000000000000001005000000000000000000000000000000022f6d",
		byPointer((*Super).Encode), ParseSuper,
	}.fuzz(f)
}

func FuzzParseClaim(f *testing.F) {
	codec[Claim]{
		Claim{Term: 300, Released: true, Owner: []byte("me"), Nonce: 4, Space: []blockdev.Extent{{Start: 5, Count: 6}, {Start: 70, Count: 8}}},
		"ac0201026d65040205064608", byPointer((*Claim).Encode), ParseClaim,
	}.fuzz(f)
}

func FuzzParseCommit(f *testing.F) {
	sample := Commit{
		Term: 1, Number: 2, Root: testRoot(), DeviceBlocks: [Regions]uint64{7, 8},
		NextNumber: 9, NextMember: 10, NextOrder: 11, LastSeq: 12, Coordinator: "c", Retired: [Slots]Term{13, Slots - 1: 14}, Edits: "e",
	}
	withoutLog := sample
	sample.Log = blockdev.Extent{Start: 15, Count: 16}
	const frozen = "0102380300000000000000040000000000000005000000000000000600000000000000000000000000000000000000000000" +
		"0000000000000000000708090a0b0c01630d00000000000000000000000000000e0165"
	c := codec[Commit]{sample, frozen + "0f10", byPointer((*Commit).Encode), ParseCommit}
	c.keeps(f, withoutLog, frozen)
	c.fuzz(f)
}

func FuzzParseMember(f *testing.F) {
	c := codec[Member]{
		Member{Status: Lost, Nonce: 2, LastRequest: 3, Agent: true, Process: []byte("p"), Mount: "/m", FirstUnknownIno: 4, OldestIntent: 5},
		"010203010170022f6d0405", byPointer((*Member).Encode), ParseMember,
	}
	c.keeps(f, c.sample, c.frozen)
	c.sample.Status, c.sample.Failed = Gone, true
	c.frozen = "020203010170022f6d040501"
	c.fuzz(f)
}

func FuzzParseRun(f *testing.F) {
	parse := func(p []byte) (blockdev.Extent, error) { return ParseRun(TreeKey{ID: 9}, p) }
	codec[blockdev.Extent]{blockdev.Extent{Start: 9, Count: 300}, "ac02", EncodeRun, parse}.fuzz(f)
}

func FuzzParseInode(f *testing.F) {
	c := codec[Inode]{
		Inode{
			Mode: 0o100644, UID: 1, GID: 2, Nlink: 3, Rdev: 4, Flags: FlagXattrs, Size: 5,
			Ctime: time.Unix(1e9, 6), Mtime: time.Unix(-7, 999999999), Atime: time.Unix(1e9, 6), Btime: time.Unix(1e9+1, 0),
			MetaSeq: 8, DataSeq: 9, DataVersion: 10, ArchivedVersion: 11, OnlineBlocks: 12, OfflineBlocks: 13, Namespace: 14, ReleasableSeq: 15, OutsideVersion: 16,
			Intent: Intent{Member: 17, Generation: 18, Tail: true, Start: 19, End: 20},
		},
		"a4830201020304010580a8d6b9070c8da8d6b907f2a7d6b9070000020b08090a0b0c0d0e0f101112011314", byPointer((*Inode).Encode), ParseInode,
	}
	c.keeps(f, c.sample, c.frozen)
	c.sample.Retention = Retention{Retained: true, Held: true, Until: 21, Since: 22, Entries: 23}
	c.frozen += "0403151617"
	short := c.sample
	short.Intent = Intent{}
	c.keeps(f, short, "a4830201020304010580a8d6b9070c8da8d6b907f2a7d6b9070000020b08090a0b0c0d0e0f1000000000000403151617")
	c.keeps(f, c.sample, c.frozen)
	c.sample.SetFixity(Fixity{Verified: time.UnixMilli(24), Sums: sampleSums})
	c.frozen += "18" + frozenSums
	c.keeps(f, c.sample, c.frozen)
	c.sample.BadBlocks, c.sample.UnsettledBlocks = 24, 25
	c.frozen += "1819"
	c.fuzz(f)
}

const (
	sampleSums = "\x03\x100123456789abcdef"
	frozenSums = "12031030313233343536373839616263646566"
)

func TestAnInodeKeepsItsFixityOnlyWithItsContents(t *testing.T) {
	want := Fixity{Verified: time.UnixMilli(21), Sums: sampleSums}
	for name, change := range map[string]func(*Inode){
		"mode": func(in *Inode) { in.Mode |= 0o400 }, "version": func(in *Inode) { in.DataVersion++ }, "size": func(in *Inode) { in.Size++ },
	} {
		in := Inode{Mode: uint32(Regular), DataVersion: 1}
		in.SetFixity(want)
		change(&in)
		again, err := ParseInode(in.Encode())
		if err != nil || (again.Fixity() == want) != (name == "mode") || in.Fixity() != again.Fixity() {
			t.Errorf("with another %s: %+v, %v", name, again.Fixity(), err)
		}
	}
}

func FuzzParseName(f *testing.F) {
	codec[Dirent]{Dirent{Ino: 300, Type: Symlink, Pos: 7}, "ac020a07", Dirent.EncodeName, ParseName}.fuzz(f)
}

func FuzzParseEntry(f *testing.F) {
	parse := func(p []byte) (Dirent, error) { return ParseEntry(Key{A: 7}, p) }
	codec[Dirent]{Dirent{Name: "a\xff", Ino: 300, Type: Directory, Pos: 7}, "ac02040261ff", Dirent.EncodeEntry, parse}.fuzz(f)
}

func FuzzParseXattr(f *testing.F) {
	parse := func(p []byte) (Xattr, error) {
		x, err := ParseXattr(p)
		return Xattr{x.Name, append([]byte{}, x.Value...)}, err
	}
	codec[Xattr]{Xattr{"user.a", []byte{0, 1}}, "06757365722e61020001", Xattr.Encode, parse}.fuzz(f)
}

func FuzzParseExtent(f *testing.F) {
	sample := Extent{Start: 1000, Count: 24, State: Unwritten, At: 5, Copy: 6, ExposedTo: 7}
	parse := func(p []byte) (Extent, error) { return ParseExtent(sample.Key(1), p) }
	c := codec[Extent]{sample, "1801050607", Extent.Encode, parse}
	c.keeps(f, c.sample, c.frozen)
	c.sample = Extent{Start: 1022, Count: 2, At: 5, ExposedTo: 7, Condition: Bad, Checksums: Checksums{1, 2, 3, 4, 5, 6, 7, 8}}
	c.frozen = "020005000701080102030405060708"
	c.fuzz(f)
}

func FuzzParseIndexEntry(f *testing.F) {
	codec[FileType]{Regular, "08", EncodeIndexEntry, ParseIndexEntry}.fuzz(f)
}

func FuzzParseDeletion(f *testing.F) {
	codec[Deletion]{Deletion{Directory, 300, "a", 1, 2, 3}, "04ac020161010203", Deletion.Encode, ParseDeletion}.fuzz(f)
}

func FuzzParsePosition(f *testing.F) {
	codec[Position]{Position{300, 2}, "ac0202", Position.Encode, ParsePosition}.fuzz(f)
}

func TestLargestHeadersFit(t *testing.T) {
	const most = math.MaxUint64
	claim := Claim{Term: most, Owner: make([]byte, 216), Nonce: most}
	for range MaxClaimExtents {
		claim.Space = append(claim.Space, blockdev.Extent{Start: 1 << 63, Count: 1 << 62})
	}
	if n := len(claim.Encode()); n > blockdev.PayloadSize {
		t.Errorf("a claim of %d bytes", n)
	}
	member := Member{Nonce: most, LastRequest: most, Process: claim.Owner, Mount: string(make([]byte, MaxMount)), FirstUnknownIno: most}
	if n := len(member.Encode()); !fitsInTree(n) {
		t.Errorf("a member record of %d bytes", n)
	}
}

func TestNonsenseIsRefused(t *testing.T) {
	_, pastTheStart := ParseExtent(Key{A: 3}, Extent{Count: 5}.Encode())
	_, pastTheEnd := ParseExtent(Key{A: MaxFileBlocks}, Extent{Count: 1}.Encode())
	_, wraps := ParseRun(TreeKey{ID: math.MaxUint64}, EncodeRun(blockdev.Extent{Count: 1}))
	_, noType := ParseInode(new(Inode).Encode())
	_, tooLong := ParseInode((&Inode{Mode: uint32(Regular), Size: MaxFileSize + 1}).Encode())
	_, noName := ParseEntry(Key{}, Dirent{Type: Regular}.EncodeEntry())
	_, tooMany := ParseClaim(encoder{1, 0, 0, 1}.uint(1 << 40))
	for i, err := range []error{pastTheStart, pastTheEnd, wraps, noType, tooLong, noName, tooMany} {
		if !errors.Is(err, ErrMalformed) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

// fitsInTree reports whether a tree takes a value of that many bytes.
func fitsInTree(size int) bool {
	return btree.NewWriter(nil, btree.Ref{}).Put(nil, make([]byte, size)) == nil
}

// testRoot returns a reference to blocks 3 and 4, with version 5 and a checksum that starts with 6.
func testRoot() btree.Ref {
	root, _ := btree.ParseRef([]byte{0: 3, 8: 4, 16: 5, 24: 6, 55: 0}) // fails only for a short input
	return root
}

func FuzzParseVolumeClock(f *testing.F) {
	sample := VolumeClock{ClockReading: ClockReading{Time: 1, Wall: 2}, Keep: 3, ShorterKeep: 4, ShorterAt: 5}
	codec[VolumeClock]{sample, "0102030405", byPointer((*VolumeClock).Encode), ParseVolumeClock}.fuzz(f)
}

func FuzzParseSeqMarks(f *testing.F) {
	sample := SeqMarks{{ClockReading{Time: 1, Wall: 2}, 3}, {ClockReading{Time: 4, Wall: 5}, 6}}
	codec[SeqMarks]{sample, "02010203040506", SeqMarks.Encode, ParseSeqMarks}.fuzz(f)
}

func FuzzParseRetainCursor(f *testing.F) {
	sample := RetainCursor{Retain: 1, Position: Position{Seq: 2, Ino: 3}, Tasks: 4}
	codec[RetainCursor]{sample, "01020304", byPointer((*RetainCursor).Encode), ParseRetainCursor}.fuzz(f)
}

func FuzzParseRetainTask(f *testing.F) {
	sample := RetainTask{Ino: 1, Version: 2, Ctime: time.Unix(3, 4), Seen: 5, Retain: 6, WasOpen: true}
	codec[RetainTask]{sample, "01020608050601", byPointer((*RetainTask).Encode), ParseRetainTask}.fuzz(f)
}
