package check

import (
	"bytes"
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// inodeTotals is what the items of one inode add up to.
type inodeTotals struct {
	format.Inode
	ino    format.Ino
	exists bool
	// implied is the type that its items show it to have.
	implied format.FileType

	links, subdirs uint32
	firstLink      draft.Link
	hasEntries     bool
	hasXattrs      bool
	trashed        bool              // some version of it
	target         int               // the length of a symlink's
	truncation     format.Truncation // zero if it has no such item
	contents
	checksums
	copies
}

// An inodeCheck verifies that each item decodes, and that each inode agrees with its own items.
type inodeCheck struct {
	draft    *draft.Draft
	findings *findings
	fixer    *draft.Fixer
	losses   *draft.Losses
	counters *counterCheck
	space    *spaceCheck
	data     *dataReader // nil unless file data is to be read

	current inodeTotals // the inode whose items are being visited
	sawRoot bool
	// followed holds the directories whose ancestors have been checked already.
	followed map[format.Ino]bool
}

func newInodeCheck(d *draft.Draft, found *findings, fix *draft.Fixer, lost *draft.Losses, counters *counterCheck, space *spaceCheck) *inodeCheck {
	found.summary.Inodes, found.summary.Orphans, found.summary.Outside = 0, 0, 0
	return &inodeCheck{
		draft: d, findings: found, fixer: fix, losses: lost, counters: counters, space: space,
		followed: map[format.Ino]bool{},
	}
}

var (
	errUnknown   = errors.New("unknown kind of item")
	errStrayKey  = errors.New("its key has parts that should be zero")
	errWrongType = errors.New("an inode of this type cannot have it")
)

func (c *inodeCheck) visit(k format.Key, value []byte) {
	p, err := Problem{}, error(nil)
	if k.Zone == format.ZoneInode {
		p.Ino = format.Ino(k.ID)
		if p.Ino != c.current.ino {
			c.finishInode()
			c.current = inodeTotals{ino: p.Ino}
		}
		err = c.inodeItem(k, value)
	} else if isHistoryItem(k) {
		err = c.parseHistoryItem(k, value)
	} else {
		err = c.otherItem(k, value)
	}
	if err == nil {
		return
	}
	p.Fault = "item " + k.String() + ": " + err.Error()
	p.Note = errors.Is(err, errUnknown)
	if p.Note {
		c.findings.found(p) // a later version may have written it
	} else {
		c.findings.fault(stageItems, p.lost(), "drop it", func() { c.draft.Drop(k) })
	}
}

func (c *inodeCheck) otherItem(k format.Key, value []byte) (err error) {
	want := k
	switch k.Zone {
	case format.ZoneVolume, format.ZoneObject:
		if k == format.ItemLimits.Key() {
			_, err = format.ParseLimits(value)
		} else if isRetentionItem(k) {
			err = parseRetentionItem(k, value)
		} else if k.StartOfID() == format.ItemAudit.Key() {
			err = parseAuditItem(k, value)
		} else if k != format.ItemFolding.Key() {
			err = parseArchiveItem(k, value)
		}
	case format.ZoneUsage:
		err = parseUsageItem(k, value)
	case format.ZoneTrait:
		want.Type = 0
		if !format.Trait(k.ID).Valid() {
			return errUnknown
		}
	case format.ZoneOrphan:
		want = k.StartOfID()
		c.findings.summary.Orphans++
	case format.ZoneDeletedDir:
		want = k.StartOfID()
		_, err = format.ParseDeletion(value)
	case format.ZoneDeleted, format.ZoneMeta, format.ZoneData:
		want = format.IndexKey(k.Zone, format.Seq(k.ID), format.Ino(k.A))
		c.counters.checkSeq(format.Ino(k.A), format.Seq(k.ID))
		if k.Zone == format.ZoneDeleted {
			err = c.checkDeletion(k, value)
		} else {
			_, err = parseIndexEntry(k, value)
		}
	case format.ZoneTrash, format.ZoneHeat, format.ZoneReleaseOrder, format.ZoneObjectIndex, format.ZoneTrashNames:
		err = parseArchiveItem(k, value)
	default:
		return errUnknown
	}
	if k != want {
		return errStrayKey
	}
	return err
}

func (c *inodeCheck) inodeItem(k format.Key, value []byte) (err error) {
	t := &c.current
	if t.ino == 0 || hasStrayParts(k) {
		return errStrayKey
	}
	switch k.Type {
	case format.TypeInode:
		t.Inode, err = format.ParseInode(value)
		if err == nil && t.ino == format.RootIno && t.Type() != format.Directory {
			err = errors.New("the root is not a directory")
		}
		t.exists = err == nil
	case format.TypeBackref:
		c.addBackref(k, value)
	case format.TypeSymlink:
		if len(value) == 0 || len(value) > format.MaxSymlink {
			return format.ErrMalformed
		}
		t.target = len(value)
		return t.imply(format.Symlink)
	case format.TypeXattr:
		return c.addXattr(k, value)
	case format.TypeExtent:
		return c.addExtent(k, value)
	case format.TypeName:
		if _, err = format.ParseName(value); err == nil {
			err = t.imply(format.Directory)
		}
	case format.TypeEntry:
		return c.addEntry(k, value)
	case format.TypeCopy:
		return c.addPart(k, value)
	case format.TypeTrash:
		return c.addTrash(k, value)
	case format.TypeTruncation:
		return c.addTruncation(value)
	default:
		return errUnknown
	}
	return err
}

func hasStrayParts(k format.Key) bool {
	switch k.Type {
	case format.TypeInode, format.TypeSymlink, format.TypeTruncation:
		return k.A != 0 || k.B != 0
	case format.TypeExtent, format.TypeEntry:
		return k.B != 0
	}
	return false
}

// imply notes an item that only one type of inode has.
func (t *inodeTotals) imply(kind format.FileType) error {
	if t.exists && t.Type() != kind {
		return errWrongType
	}
	t.implied = kind
	return nil
}

func (c *inodeCheck) addBackref(k format.Key, value []byte) {
	t, l := &c.current, draft.LinkOf(k)
	ino := t.ino
	if _, err := format.ParseNameChange(value); err != nil {
		c.findings.fault(stageItems, atInode(ino, "item %s: %v", k, err), "forget when it got that name", func() { c.draft.Put(k, nil) })
	}
	t.links++
	if t.links == 1 {
		t.firstLink = l
	}
	switch {
	case !t.exists:
	case ino == format.RootIno || t.Type() == format.Directory && t.links > 1:
		c.findings.fault(stageReachability, atInode(ino, "the directory has an extra name, in directory %d", l.Dir), "drop that name", func() { c.fixer.Unlink(ino, l) })
	case t.Flags&format.FlagFreeing != 0:
		c.findings.fault(stageReachability, atInode(ino, "it has a name, but was deleted and partly freed").lost(), "drop the name", func() { c.fixer.Unlink(ino, l) })
	}
}

func (c *inodeCheck) addXattr(k format.Key, value []byte) error {
	x, err := format.ParseXattr(value)
	if err != nil {
		return err
	}
	c.current.hasXattrs = true
	if right := c.draft.Super.NameKey.Key(c.current.ino, format.TypeXattr, x.Name); right != k {
		value := bytes.Clone(value)
		c.findings.fault(stageItems, atInode(c.current.ino, "xattr %q is stored under the wrong hash", x.Name), "move it", func() {
			c.draft.Drop(k)
			if !c.draft.Has(right) {
				c.draft.Put(right, value)
			}
		})
	}
	return nil
}

func (c *inodeCheck) addEntry(k format.Key, value []byte) error {
	t := &c.current
	e, err := draft.ParseEntry(k, value)
	if err == nil {
		err = t.imply(format.Directory)
	}
	if err != nil {
		return err
	}
	c.counters.checkNumber(Problem{Ino: t.ino, Fault: "position"}, e.Pos)
	t.hasEntries = true
	if e.Type == format.Directory {
		t.subdirs++
	}
	return nil
}

func (c *inodeCheck) finish() {
	c.finishInode()
	if !c.sawRoot {
		c.findings.fault(stageInodes, atInode(format.RootIno, "the root directory is missing").lost(), "make it again",
			func() { c.rebuild(inodeTotals{ino: format.RootIno, implied: format.Directory}) })
	}
}

func (c *inodeCheck) finishInode() {
	t := &c.current
	c.counters.checkNumber(Problem{Ino: t.ino, Fault: "inode"}, uint64(t.ino))
	c.sawRoot = c.sawRoot || t.ino == format.RootIno && (t.exists || t.implied != 0)
	c.checkTruncation(t)
	if !t.exists {
		c.checkLeftovers(*t)
		return
	}
	c.findings.summary.Inodes++
	c.counters.checkSeq(t.ino, max(t.MetaSeq, t.DataSeq))
	switch t.Type() {
	case format.Regular:
		c.checkContents(t)
		c.checkChecksums(t)
		c.checkCopies(t)
	case format.Symlink:
		c.checkSymlink(t)
	}
	if t.hasXattrs && t.Flags&format.FlagXattrs == 0 {
		c.faultInode(stageCounts, atInode(t.ino, "it has xattrs, but is not flagged so"), "set the flag",
			func(in *format.Inode) { in.Flags |= format.FlagXattrs })
	}
	c.checkProtection(t)
	c.checkReachable(t)
}

// checkLeftovers looks at items whose inode is missing. Only copies and the trash, with its xattrs, may outlive it.
func (c *inodeCheck) checkLeftovers(t inodeTotals) {
	switch {
	case t.implied != 0:
		c.findings.fault(stageInodes, atInode(t.ino, "the inode is missing, with its owner, mode, size and times, but it has the items of a %s", t.implied).lost(),
			"make it again, for the volume's owner alone", func() { c.rebuild(t) })
	case t.links > 0 || t.hasXattrs && !t.trashed:
		c.findings.fault(stageInodes, atInode(t.ino, "the inode is missing, but it has back references or xattrs").lost(), "drop them", func() {
			c.fixer.DropAll(t.ino, format.TypeBackref)
			c.fixer.DropAll(t.ino, format.TypeXattr)
		})
	}
}

func (c *inodeCheck) checkSymlink(t *inodeTotals) {
	ino, size := t.ino, uint64(t.target)
	switch {
	case t.Flags&format.FlagFreeing != 0:
	case size == 0:
		c.findings.fault(stageItems, atInode(ino, "the symlink has no target").lost(), "remove it", func() { c.draft.Drop(draft.InodeKey(ino)) })
	case size != t.Size:
		c.faultInode(stageCounts, atInode(ino, "the symlink's size is %d, but its target has %d bytes", t.Size, size), "correct the size",
			func(in *format.Inode) { in.Size = size })
	}
}

// faultInode is fault for a fix that changes only the problem's inode.
func (c *inodeCheck) faultInode(s stage, p Problem, action string, change func(*format.Inode)) {
	c.findings.fault(s, p, action, func() { c.fixer.Update(p.Ino, change) })
}

// rebuild makes an inode for items that have lost theirs.
func (c *inodeCheck) rebuild(t inodeTotals) {
	in := c.fixer.NewInode(t.implied)
	in.Size = uint64(t.target)
	if t.implied == format.Regular {
		in.Size = min(t.dataEnd*blockdev.BlockSize, format.MaxFileSize)
		in.OnlineBlocks, in.OfflineBlocks = t.online, t.offline
		in.DataVersion = t.safeVersion()
		if last, ok := t.whole[in.DataVersion]; ok {
			in.Size = last.End
		}
	}
	c.fixer.Rebuild(t.ino, in)
}
