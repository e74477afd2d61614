package check

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/limits"
)

// A tagCheck verifies that each namespace's path leads to its folder, and that
// each inode has the tag of the folder that holds it.
type tagCheck struct {
	*checker
	limits   format.Limits
	byID     map[format.NamespaceID]*format.Namespace
	byFolder map[format.Ino]*format.Namespace
	// holders remembers the namespace of each directory lately seen, or nil.
	holders map[format.Ino]*format.Namespace
	// The last inode seen, if it has not been found at fault.
	ino format.Ino
	in  format.Inode
}

func (c *checker) newTagCheck() *tagCheck {
	t := &tagCheck{
		checker: c, byID: map[format.NamespaceID]*format.Namespace{},
		byFolder: map[format.Ino]*format.Namespace{}, holders: map[format.Ino]*format.Namespace{},
	}
	value, _ := c.get(format.ItemLimits.Key())
	if limits, err := format.ParseLimits(value); err == nil {
		t.limits = limits
	}
	for i := range t.limits.Namespaces {
		ns := &t.limits.Namespaces[i]
		c.checkNumber(Problem{Fault: "namespace"}, uint64(ns.ID))
		t.byID[ns.ID], t.byFolder[ns.Folder()] = ns, ns
		t.checkWay(ns)
	}
	if len(value) == 0 {
		t.checkNoneConfigured()
	}
	return t
}

// checkNoneConfigured is for a volume with no limits stored.
func (c *tagCheck) checkNoneConfigured() {
	text, _ := c.get(format.ItemConfig.Key())
	cfg, err := config.Parse(text)
	if err != nil {
		return
	}
	if want := limits.PlanLimits(cfg); len(want.Quotas) > 0 || want.EachUser != (format.Use{}) || want.EachGroup != (format.Use{}) {
		c.fault(stageTags, atVolume("the configuration's namespaces and quotas are not in force"), "store them again, for the next leader to apply", func() {
			var stored format.Limits
			limits.Replan(&stored, cfg, func() format.NamespaceID { return format.NamespaceID(c.newNumber()) })
			c.put(format.ItemLimits.Key(), stored.Encode())
		})
	}
}

func (c *tagCheck) checkWay(ns *format.Namespace) {
	var way []format.Ino
	dir := format.RootIno
	for name := range strings.SplitSeq(ns.Path, "/") {
		value, _ := c.get(c.nameKey(dir, name))
		e, err := format.ParseName(value)
		if err != nil || e.Type != format.Directory {
			break
		}
		dir, way = e.Ino, append(way, e.Ino)
	}
	// Until the folder has the tag, the leader looks for it again by itself.
	folder, _ := c.inode(ns.Folder())
	if !ns.Tagged && folder.Namespace != ns.ID || len(way) > 0 && slices.Equal(way, ns.Way) {
		return
	}
	p := atVolume("the path %q of namespace %s does not lead to its folder", ns.Path, ns.Name)
	c.fault(stageNamespaces, p, "have the next leader set the namespace up again", func() {
		id := format.NamespaceID(c.newNumber())
		for i, q := range c.limits.Quotas {
			if q.Account == ns.ID.Account() {
				c.limits.Quotas[i].Account = id.Account()
			}
		}
		ns.ID, ns.Way, ns.Tagged = id, nil, false
		c.put(format.ItemLimits.Key(), c.limits.Encode())
	})
}

func (c *tagCheck) visit(k format.Key, value []byte) {
	switch ino := format.Ino(k.ID); {
	case k == inodeKey(ino):
		var err error
		c.in, err = format.ParseInode(value)
		if err != nil {
			return
		}
		c.ino = ino
		c.checkNumber(Problem{Ino: ino, Fault: "namespace"}, uint64(c.in.Namespace))
	case k.Zone == format.ZoneInode && k.Type == format.TypeBackref && ino == c.ino && len(c.byID) > 0:
		c.checkTag(ino, linkOf(k).dir)
	}
}

// checkTag verifies the last inode against one of its names.
func (c *tagCheck) checkTag(ino, dir format.Ino) {
	if c.in.Flags&format.FlagStraddles != 0 && c.in.Type() != format.Directory {
		return
	}
	has, want := c.byID[c.in.Namespace], c.byFolder[ino]
	top := want != nil
	if !top {
		want = c.holder(dir)
	}
	switch {
	case has == want && (has == nil || top == (c.in.Flags&format.FlagTop != 0)):
	case has == nil && !want.Tagged:
		c.checkAwaited(ino, dir, want)
	default:
		c.ino = 0
		c.faultInode(stageTags, atInode(ino, "it is tagged for %s, but lies in %s", describeTag(has, c.in.Flags&format.FlagTop != 0), describeTag(want, top)),
			"correct the tag", func(in *format.Inode) { c.retag(ino, in, want) })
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

// checkAwaited verifies that the tagging of a new namespace will still come to an inode.
func (c *tagCheck) checkAwaited(ino, dir format.Ino, ns *format.Namespace) {
	if parent, _ := c.inode(dir); parent.Namespace == ns.ID && !c.has(format.UntaggedKey(ns.ID, dir)) {
		c.fault(stageTags, atInode(ino, "the tagging of namespace %s has passed it over", ns.Name), "have its directory tagged again",
			func() { c.put(format.UntaggedKey(ns.ID, dir), nil) })
	}
}

func (c *tagCheck) retag(ino format.Ino, in *format.Inode, ns *format.Namespace) {
	in.Namespace, in.Flags = 0, in.Flags&^format.FlagTop
	if ns != nil {
		in.Namespace = ns.ID
	}
	if c.byFolder[ino] != nil {
		in.Flags |= format.FlagTop
	}
	if in.Type() != format.Directory && in.Nlink > 1 {
		in.Flags |= format.FlagStraddles // its names may disagree
	}
}

// holder returns the namespace whose folder is a directory, or lies above it.
func (c *tagCheck) holder(dir format.Ino) (ns *format.Namespace) {
	if len(c.holders) > maxPlaced {
		clear(c.holders)
	}
	var way []format.Ino
	for known := false; dir != format.RootIno; {
		if ns, known = c.holders[dir]; known {
			break
		}
		way, c.holders[dir] = append(way, dir), nil // ends a loop
		l, named := c.firstLink(dir)
		if ns = c.byFolder[dir]; ns != nil || !named {
			break
		}
		dir = l.dir
	}
	for _, below := range way {
		c.holders[below] = ns
	}
	return ns
}
