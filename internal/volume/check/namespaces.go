package check

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/limits"
)

// A tagCheck verifies that each namespace's path leads to its folder, and that
// each inode has the tag of the folder that holds it.
type tagCheck struct {
	draft    *draft.Draft
	findings *findings
	fixer    *draft.Fixer
	counters *counterCheck

	limits   format.Limits
	byID     map[format.NamespaceID]*format.Namespace
	byFolder map[format.Ino]*format.Namespace
	// enclosing remembers the namespace of each directory lately seen, or nil.
	enclosing map[format.Ino]*format.Namespace
	// The last inode seen, if it has not been found at fault.
	ino format.Ino
	in  format.Inode
}

func newTagCheck(d *draft.Draft, found *findings, fix *draft.Fixer, counters *counterCheck) *tagCheck {
	return &tagCheck{
		draft: d, findings: found, fixer: fix, counters: counters,
		byID:      map[format.NamespaceID]*format.Namespace{},
		byFolder:  map[format.Ino]*format.Namespace{},
		enclosing: map[format.Ino]*format.Namespace{},
	}
}

// checkLimits loads and verifies the record of the namespaces. It must come before visit.
func (c *tagCheck) checkLimits() {
	value, _ := c.draft.Get(format.ItemLimits.Key())
	if limits, err := format.ParseLimits(value); err == nil {
		c.limits = limits
	}
	for i := range c.limits.Namespaces {
		ns := &c.limits.Namespaces[i]
		c.counters.checkNumber(Problem{Fault: "namespace"}, uint64(ns.ID))
		c.byID[ns.ID], c.byFolder[ns.Folder()] = ns, ns
		c.checkPath(ns)
	}
	if len(value) == 0 {
		c.checkNoneConfigured()
	}
}

// checkNoneConfigured is for a volume with no limits stored.
func (c *tagCheck) checkNoneConfigured() {
	text, _ := c.draft.Get(format.ItemConfig.Key())
	cfg, err := config.Parse(text)
	if err != nil {
		return
	}
	if want := limits.FromConfig(cfg); len(want.Quotas) > 0 || want.EachUser != (format.Usage{}) || want.EachGroup != (format.Usage{}) {
		c.findings.fault(stageTags, atVolume("the configuration's namespaces and quotas are not in force"), "store them again, for the next leader to apply", func() {
			var stored format.Limits
			limits.Update(&stored, cfg, func() format.NamespaceID { return format.NamespaceID(c.draft.NewNumber()) })
			c.draft.Put(format.ItemLimits.Key(), stored.Encode())
		})
	}
}

// checkPath verifies that a namespace's path leads through the directories that it
// records.
func (c *tagCheck) checkPath(ns *format.Namespace) {
	var dirs []format.Ino
	dir := format.RootIno
	for name := range strings.SplitSeq(ns.Path, "/") {
		value, _ := c.draft.Get(c.draft.NameKey(dir, name))
		e, err := format.ParseName(value)
		if err != nil || e.Type != format.Directory {
			break
		}
		dir, dirs = e.Ino, append(dirs, e.Ino)
	}
	// Until the folder has the tag, the leader looks for it again by itself.
	folder, _ := c.draft.Inode(ns.Folder())
	if !ns.Tagged && folder.Namespace != ns.ID || len(dirs) > 0 && slices.Equal(dirs, ns.PathDirs) {
		return
	}
	p := atVolume("the path %q of namespace %s does not lead to its folder", ns.Path, ns.Name)
	c.findings.fault(stageNamespaces, p, "have the next leader set the namespace up again", func() {
		id := format.NamespaceID(c.draft.NewNumber())
		for i, q := range c.limits.Quotas {
			if q.Account == ns.ID.Account() {
				c.limits.Quotas[i].Account = id.Account()
			}
		}
		ns.ID, ns.PathDirs, ns.Tagged = id, nil, false
		c.draft.Put(format.ItemLimits.Key(), c.limits.Encode())
	})
}

func (c *tagCheck) visit(k format.Key, value []byte) {
	switch ino := format.Ino(k.ID); {
	case k == draft.InodeKey(ino):
		var err error
		c.in, err = format.ParseInode(value)
		if err != nil {
			return
		}
		c.ino = ino
		c.counters.checkNumber(Problem{Ino: ino, Fault: "namespace"}, uint64(c.in.Namespace))
	case k.Zone == format.ZoneInode && k.Type == format.TypeBackref && ino == c.ino && len(c.byID) > 0:
		c.checkTag(ino, draft.LinkOf(k).Dir)
	}
}

// checkTag verifies the last inode against one of its names.
func (c *tagCheck) checkTag(ino, dir format.Ino) {
	if c.in.Flags&format.FlagCrossNamespace != 0 && c.in.Type() != format.Directory {
		return
	}
	has, want := c.byID[c.in.Namespace], c.byFolder[ino]
	top := want != nil
	if !top {
		want = c.enclosingNamespace(dir)
	}
	switch {
	case has == want && (has == nil || top == (c.in.Flags&format.FlagNamespaceRoot != 0)):
	case has == nil && !want.Tagged:
		c.checkTagPending(ino, dir, want)
	default:
		c.ino = 0
		p := atInode(ino, "it is tagged for %s, but lies in %s", describeTag(has, c.in.Flags&format.FlagNamespaceRoot != 0), describeTag(want, top))
		c.findings.fault(stageTags, p, "correct the tag", func() {
			c.fixer.Update(ino, func(in *format.Inode) { c.retag(ino, in, want) })
		})
	}
}

func describeTag(ns *format.Namespace, top bool) string {
	switch {
	case ns == nil:
		return "no namespace"
	case top:
		return "the top of namespace " + ns.Name
	}
	return "namespace " + ns.Name
}

// checkTagPending verifies that the tagging of a new namespace, which is still under
// dirs, will yet reach an inode.
func (c *tagCheck) checkTagPending(ino, dir format.Ino, ns *format.Namespace) {
	if parent, _ := c.draft.Inode(dir); parent.Namespace == ns.ID && !c.draft.Has(format.UntaggedKey(ns.ID, dir)) {
		c.findings.fault(stageTags, atInode(ino, "the tagging of namespace %s has passed it over", ns.Name), "have its directory tagged again",
			func() { c.draft.Put(format.UntaggedKey(ns.ID, dir), nil) })
	}
}

func (c *tagCheck) retag(ino format.Ino, in *format.Inode, ns *format.Namespace) {
	in.Namespace, in.Flags = 0, in.Flags&^format.FlagNamespaceRoot
	if ns != nil {
		in.Namespace = ns.ID
	}
	if c.byFolder[ino] != nil {
		in.Flags |= format.FlagNamespaceRoot
	}
	if in.Type() != format.Directory && in.Nlink > 1 {
		in.Flags |= format.FlagCrossNamespace // its names may disagree
	}
}

// enclosingNamespace returns the namespace whose folder is a directory, or lies above it.
func (c *tagCheck) enclosingNamespace(dir format.Ino) (ns *format.Namespace) {
	if len(c.enclosing) > maxCachedDirs {
		clear(c.enclosing)
	}
	var dirs []format.Ino
	for known := false; dir != format.RootIno; {
		if ns, known = c.enclosing[dir]; known {
			break
		}
		dirs, c.enclosing[dir] = append(dirs, dir), nil // ends a loop
		l, named := c.draft.FirstLink(dir)
		if ns = c.byFolder[dir]; ns != nil || !named {
			break
		}
		dir = l.Dir
	}
	for _, below := range dirs {
		c.enclosing[below] = ns
	}
	return ns
}
