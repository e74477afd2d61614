package transfer

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

// Names that share an inode, on either side, can only be judged together. They are sorted twice.
//
// First by their inodes in b. One that stands for a single source is that source's copy, whatever names
// it has elsewhere. One that stands for several can be the copy of only one of them.
//
// Then by their inodes in a. Of each source one name keeps the copy that it has, or is copied, and the others become links to it.

var errNoLinkTarget = errors.New("it is a hard link to a file that could not be copied")

// A verdict says what the file that b has under a name is good for. The best sorts first.
type verdict byte

const (
	upToDate verdict = iota
	lacksAttributes
	unusable
)

// A linkedName is what is kept of a name between the two sorts. The keys have fixed lengths.
type linkedName struct {
	path string
	// source is the sourceKey, and inode is the InodeKey in b, which is zeros if b lacks the name.
	source, inode string
	verdict       verdict
	// names is the link count in b.
	names uint32
}

const (
	inodeKeySize  = 16
	sourceKeySize = inodeKeySize + 5*8
)

// sourceKey is the same for all names of a file. It has the stamp too, since some file
// systems give one inode number to several files.
func sourceKey(e *tree.Entry) string {
	key := []byte(e.InodeKey())
	for _, n := range []int64{int64(e.Size), e.Mtime.Sec, e.Mtime.Nsec, e.Ctime.Sec, e.Ctime.Nsec} {
		key = binary.BigEndian.AppendUint64(key, uint64(n))
	}
	return string(key)
}

func (n *linkedName) byCopy() record {
	return record{n.inode + n.source + string(binary.BigEndian.AppendUint32([]byte{byte(n.verdict)}, n.names)), n.path}
}

func parseByCopy(r record) linkedName {
	rest := r.key[inodeKeySize+sourceKeySize:]
	return linkedName{
		path: r.path, inode: r.key[:inodeKeySize], source: r.key[inodeKeySize:][:sourceKeySize],
		verdict: verdict(rest[0]), names: binary.BigEndian.Uint32([]byte(rest[1:])),
	}
}

func (n *linkedName) bySource() record {
	return record{n.source + string([]byte{byte(n.verdict)}) + n.inode, n.path}
}

func parseBySource(r record) linkedName {
	return linkedName{path: r.path, source: r.key[:sourceKeySize], verdict: verdict(r.key[sourceKeySize]), inode: r.key[sourceKeySize+1:]}
}

// linkRecord asks for a name to be linked to another, which must by then have left an inode that is unusable.
func linkRecord(path string, to *linkedName) record {
	if to.verdict == unusable {
		return record{to.inode + to.path, path}
	}
	return record{new(tree.Entry).InodeKey() + to.path, path}
}

func parseLink(r record) (target, avoided string) { return r.key[inodeKeySize:], r.key[:inodeKeySize] }

// A linker sorts out the names that share inodes.
type linker struct {
	*copier
	byCopy, bySource *records
}

// gatherLinked gives all names of one size to one worker. Unlike the number of a device, that is the same on every host.
func gatherLinked(c *copier) {
	if c.sharing == nil {
		c.linked, c.gathered = c.gathered, c.linked
		return
	}
	c.sharing.gatherers = c.sharing.State().GetWorkers()
	pagers := make([]pager[string], c.sharing.gatherers)
	for i := range pagers {
		pagers[i].full = func(paths []string) {
			c.Counts.Pending.Add(-int64(len(paths)))
			c.sharing.send(firstWorker+uint32(i), &boardpb.Task{Kind: boardpb.Task_LINKED, Paths: paths})
		}
	}
	c.check(c.linked.Each(func(r record) { pagers[c.sharing.gathererOf(r.key)-firstWorker].add(r.path) }))
	for i := range pagers {
		pagers[i].flush()
	}
}

// copyLinked brings one name of each file up to date, and leaves the others to makeLinks.
func copyLinked(c *copier) {
	l := linker{c, newRecords(), newRecords()}
	defer l.byCopy.Close()
	defer l.bySource.Close()
	c.eachPostponed(c.gathered, func(paths []string) { c.movers.start(func() { l.examine(paths) }) })
	c.movers.wait()
	l.judgeCopies()
	c.movers.wait()
	l.chooseNames()
}

// examine judges each name by itself.
func (l linker) examine(paths []string) {
	page := l.describe(paths)
	for i, old := range l.counterparts(page) {
		e, want := &page[i], l.copyOf(&page[i])
		n := linkedName{path: e.Path, source: sourceKey(e), inode: old.InodeKey(), names: old.Nlink}
		switch {
		case !old.IsAbsent() && l.failed(l.b, old.Path, old.Err):
		case e.IsDir() || !l.sharing.isGatherer(e): // its other names may have gone to another worker
			l.failed(l.a, e.Path, tree.ErrChanged)
		case !l.hasContents(&old, &want):
			n.verdict = unusable
			l.bySource.Add(n.bySource())
		default:
			if _, needed := l.o.User.attrUpdate(&old, want, l.Window); needed {
				n.verdict = lacksAttributes
			}
			l.byCopy.Add(n.byCopy())
		}
	}
}

// judgeCopies goes through the inodes of b that seem to have the contents of some source.
func (l linker) judgeCopies() {
	var group []linkedName
	flush := func() {
		names := group
		group = nil
		switch {
		case len(names) == 0:
		case names[0].source == names[len(names)-1].source:
			l.assign(names, names[0].source)
		default:
			l.movers.start(func() { l.assign(names, l.trueSource(names)) })
		}
	}
	l.check(l.byCopy.Each(func(r record) {
		n := parseByCopy(r)
		if len(group) > 0 && group[0].inode != n.inode {
			flush()
		}
		group = append(group, n)
	}))
	flush()
}

// trueSource returns a source whose contents an inode of b has, if it finds any among those of
// the inode's names. They all have its size and its time, so only their bytes can tell.
func (l linker) trueSource(names []linkedName) string {
	for i, n := range names {
		if i > 0 && n.source == names[i-1].source {
			continue
		}
		page := l.stat(l.a, []string{n.path})
		it := item{page[0], l.counterparts(page)[0]}
		if it.a.Err != nil || it.b.Err != nil || it.a.DataSize() != it.b.DataSize() {
			continue
		}
		// A file that cannot be read is copied, and fails then.
		at, failure := l.compareStretch(&it, 0, it.a.DataSize(), deviceSizes.buffer, new(atomic.Uint64))
		if failure == nil && at == it.a.DataSize() {
			return n.source
		}
	}
	return ""
}

// assign lets one source keep an inode of b. Its attributes are changed only if it has no name but
// that source's: another may be in a snapshot that cp -al has made, which must stay as it was.
func (l linker) assign(names []linkedName, source string) {
	own := uint32(0)
	for _, n := range names {
		if n.source == source {
			own++
		}
	}
	for _, n := range names {
		if n.source != source || n.verdict == lacksAttributes && n.names > own {
			n.verdict = unusable
		}
		l.bySource.Add(n.bySource())
	}
}

// chooseNames takes for each source the name that needs least.
func (l linker) chooseNames() {
	copies := pager[string]{full: l.copyChosen}
	updates := pager[string]{full: func(paths []string) {
		page := l.describe(paths)
		l.bringUpToDate(page, l.counterparts(page))
	}}
	var chosen linkedName
	l.check(l.bySource.Each(func(r record) {
		n := parseBySource(r)
		if l.isSameFile(&chosen, &n) {
			if chosen.verdict != unusable && n.inode == chosen.inode {
				l.Counts.Unchanged.Add(1)
			} else {
				l.postpone(l.links, linkRecord(n.path, &chosen))
			}
			return
		}
		chosen = n
		switch n.verdict {
		case upToDate:
			l.Counts.Unchanged.Add(1)
		case lacksAttributes:
			updates.add(n.path)
		case unusable:
			copies.add(n.path)
		}
	}))
	copies.flush()
	updates.flush()
}

// isSameFile looks again at two names with one inode number and two stamps, since their file may have changed between them.
func (l linker) isSameFile(x, y *linkedName) bool {
	if x.source == y.source || !strings.HasPrefix(x.source, y.source[:inodeKeySize]) {
		return x.source == y.source
	}
	both := l.stat(l.a, []string{x.path, y.path})
	return both[0].Err == nil && both[1].Err == nil && sourceKey(&both[0]) == sourceKey(&both[1])
}

func (l linker) copyChosen(paths []string) {
	online := slices.DeleteFunc(l.describe(paths), func(e tree.Entry) bool {
		if e.ArchiveOrder != "" {
			l.copyInTurn(&e)
		}
		return e.ArchiveOrder != ""
	})
	if len(online) > 0 && l.sharing.offer(&boardpb.Task{Kind: boardpb.Task_FILES, Paths: tree.PathsOf(online)}) {
		return
	}
	for i := range online {
		l.start(&online[i])
	}
}

// makeLinks gives the files with several names the rest of them.
func makeLinks(c *copier) {
	c.eachPage(c.links, func(page []record) {
		c.movers.start(func() {
			c.Counts.Files.Add(c.applyAll(linker{copier: c}.linksOf(page), nil))
			c.Counts.Pending.Add(-int64(len(page)))
		})
	})
}

// linksOf returns the changes for those linkRecords that still hold.
func (l linker) linksOf(page []record) (links []tree.Change) {
	targetPaths := make([]string, len(page))
	for i, r := range page {
		targetPaths[i], _ = parseLink(r)
	}
	targets, names := l.stat(l.a, targetPaths), l.stat(l.a, pathsOf(page))
	copies := l.counterparts(targets)
	for i, r := range page {
		_, avoided := parseLink(r)
		copied := l.hasContents(&copies[i], new(l.copyOf(&targets[i]))) && copies[i].InodeKey() != avoided
		switch {
		case l.failed(l.a, r.path, names[i].Err):
		case names[i].InodeKey() != targets[i].InodeKey() || names[i].Size != targets[i].Size || names[i].Mtime != targets[i].Mtime:
			l.failed(l.a, r.path, tree.ErrChanged)
		case !copied && l.o.DryRun == nil:
			l.failed(l.b, l.pathInB(r.path), errNoLinkTarget)
		default:
			links = append(links, tree.Change{Verb: tree.Link, Entry: tree.Entry{Path: l.pathInB(r.path), Target: copies[i].Path}})
		}
	}
	return links
}
