package config

import (
	"fmt"
	"iter"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Limits of an erasure repo.
const (
	MaxBlocks     = 256  // N+E: the Reed-Solomon field has no more elements
	MaxComponents = 4096 // pods × (N+E) × caps
	MaxPath       = 512  // bytes of the path template
	maxScatters   = 1 << 16
	maxWeight     = 1_000_000
)

// Erasure is the layout of an erasure repo.
type Erasure struct {
	Path                 string // a clean, absolute template with {block}, and perhaps {pod}, {cap} and {scatter}
	Data, Parity         int    // N and E
	MinParity            int    // the least parity with which an object is written, or a file released
	Pods, Caps, Scatters int    // each at least 1
	CapWeights           []int  // each cap's share of new objects; 0 closes it to them
}

// Component is a folder that can fail on its own, usually one disk or server.
type Component struct {
	Pod, Block, Cap int
}

func (c Component) String() string {
	if c.Pod == 0 && c.Cap == 0 {
		return fmt.Sprintf("block %d", c.Block)
	}
	return fmt.Sprintf("pod %d block %d cap %d", c.Pod, c.Block, c.Cap)
}

// Folder fills in a template that Erasure.Root returned.
func (c Component) Folder(root string) string {
	root = strings.ReplaceAll(root, "{pod}", strconv.Itoa(c.Pod))
	root = strings.ReplaceAll(root, "{block}", strconv.Itoa(c.Block))
	return strings.ReplaceAll(root, "{cap}", strconv.Itoa(c.Cap))
}

// Components yields every component, by pod, then cap, then block.
func (e Erasure) Components() iter.Seq[Component] {
	return func(yield func(Component) bool) {
		blocks := e.Data + e.Parity
		for i := range e.Pods * e.Caps * blocks {
			if !yield(Component{Pod: i / blocks / e.Caps, Cap: i / blocks % e.Caps, Block: i % blocks}) {
				return
			}
		}
	}
}

// Root is the part of Path that names a component: all above the scatter folder.
func (e Erasure) Root() string {
	root, _ := e.split()
	return root
}

// Subfolder is a scatter folder's path within its component, or "." if Path has none.
func (e Erasure) Subfolder(scatter int) string {
	_, sub := e.split()
	return strings.ReplaceAll(sub, "{scatter}", strconv.Itoa(scatter))
}

func (e Erasure) split() (root, sub string) {
	before, _, found := strings.Cut(e.Path, "{scatter}")
	slash := strings.LastIndexByte(before, '/')
	if !found || slash < 0 {
		return e.Path, "."
	}
	return e.Path[:slash], e.Path[slash+1:]
}

func readErasure(t table) Erasure {
	t.require("path", "data", "parity")
	e := Erasure{
		Path:     path.Clean(t.str("path", "")),
		Data:     int(t.integer("data", 1, 1, MaxBlocks)),
		Parity:   int(t.integer("parity", 0, 0, MaxBlocks-1)),
		Pods:     int(t.integer("pods", 1, 1, MaxComponents)),
		Caps:     int(t.integer("caps", 1, 1, MaxComponents)),
		Scatters: int(t.integer("scatters", 1, 1, maxScatters)),
	}
	if !t.has("scatters") && strings.Contains(e.Path, "{scatter}") {
		e.Scatters = 64
	}
	if e.Data+e.Parity > MaxBlocks {
		t.refuse("parity", "is impossible: data and parity may add up to %d at most", MaxBlocks)
	}
	if n := e.Pods * e.Caps * (e.Data + e.Parity); n > MaxComponents {
		t.refuse(t.firstOf("pods", "caps"), "gives %d component folders; the limit is %d", n, MaxComponents)
	}
	e.MinParity = readMinParity(t, e.Parity)
	e.CapWeights = readWeights(t, e.Caps)
	checkTemplate(t, e)
	checkCounts(t, e)
	return e
}

// readMinParity defaults to one less than parity. Where there is any parity it is at
// least 1, so that such a repo never writes an object with none.
func readMinParity(t table, parity int) int {
	least := min(parity, 1)
	return int(t.integer("min_parity", int64(max(parity-1, least)), int64(least), int64(parity)))
}

func readWeights(t table, caps int) []int {
	if !t.has("cap_weights") {
		return slices.Repeat([]int{1}, caps)
	}
	var weights []int
	for _, item := range t.items("cap_weights", "[1, 3]") {
		weights = append(weights, int(t.integerOf(item, 0, maxWeight)))
	}
	if len(weights) != caps {
		t.refuse("cap_weights", "has %d weights but caps is %d; give one for each cap", len(weights), caps)
	} else if slices.Max(weights) == 0 {
		t.refuse("cap_weights", "leaves no cap to write to; raise one above 0")
	}
	return weights
}

var (
	placeholder  = regexp.MustCompile(`\{[^{}/]*\}|[{}]`)
	placeholders = []string{"{pod}", "{block}", "{cap}", "{scatter}"}
)

func checkTemplate(t table, e Erasure) {
	for _, found := range placeholder.FindAllString(e.Path, -1) {
		if !slices.Contains(placeholders, found) {
			t.refuse("path", "has the unknown placeholder %q; %s", found, suggest(found, placeholders))
		}
	}
	switch {
	case len(e.Path) > MaxPath:
		t.refuse("path", "is %d bytes long; the limit is %d", len(e.Path), MaxPath)
	case strings.ContainsFunc(e.Path, unicode.IsControl):
		t.refuse("path", "%q has a control character; separate folders with /", e.Path)
	case !path.IsAbs(e.Path):
		t.refuse("path", "%q is relative; write it from /, as it is used on every agent's host", e.Path)
	case !strings.Contains(e.Path, "{block}"):
		t.refuse("path", "has no {block}, so all blocks would share a folder; try %q", path.Join(e.Path, "block{block}"))
	case strings.Contains(e.Subfolder(0), "{"):
		t.refuse("path", `must have {scatter} in a folder below {pod}, {block} and {cap}, as in "block{block}/scatter{scatter}"`)
	}
}

func checkCounts(t table, e Erasure) {
	check := func(word string, n int) {
		if n > 1 && !strings.Contains(e.Path, "{"+word+"}") {
			t.refuse(word+"s", "is %d but path has no {%s}; add it to the path", n, word)
		}
	}
	check("pod", e.Pods)
	check("cap", e.Caps)
	check("scatter", e.Scatters)
}

func reserveComponents(used *folderUse, t table, r Repo) {
	for c := range r.Erasure.Components() {
		folder := c.Folder(r.Erasure.Root())
		if other := used.add(folder, c.String()+" of repo "+r.Name); other != "" {
			t.refuse("path", "makes %s share the folder %q with %s; give each a folder of its own", c, folder, other)
			return
		}
	}
}
