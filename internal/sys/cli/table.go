package cli

import "strings"

const gutter = "  "

// A Column is part of a Table.
type Column struct {
	Title string
	// AlignRight is for numbers.
	AlignRight bool
	// Shrinkable cells lose their middle if the table is too wide.
	Shrinkable bool
}

// A Table aligns rows by their width on the screen. A long listing is taken a
// part at a time; its columns then widen where they must, and never narrow.
type Table struct {
	columns []Column
	widths  []int
	rows    [][]string
	bytes   int // of rows
}

// NewTable returns a table with no rows.
func NewTable(columns ...Column) *Table {
	return &Table{columns: columns, widths: make([]int, len(columns))}
}

// AddTitles adds the columns' titles as a row.
func (t *Table) AddTitles() *Table {
	titles := make([]string, len(t.columns))
	for i, c := range t.columns {
		titles[i] = Bold.Of(c.Title)
	}
	t.Add(titles...)
	return t
}

// Add adds a row, which has a cell for each column. Names must have been quoted.
func (t *Table) Add(cells ...string) {
	for i, cell := range cells {
		t.widths[i] = max(t.widths[i], Width(cell))
		t.bytes += len(cell)
	}
	t.rows = append(t.rows, cells)
}

// Len returns how many rows wait to be taken.
func (t *Table) Len() int { return len(t.rows) }

// Bytes returns the length of the cells that wait to be taken.
func (t *Table) Bytes() int { return t.bytes }

// Fit narrows the shrinkable columns, widest first, until the rows so far fit a
// width, or each is as narrow as its title.
func (t *Table) Fit(width int) *Table {
	total := len(gutter) * (len(t.columns) - 1)
	for i, c := range t.columns {
		if c.Shrinkable {
			t.widths[i] = min(t.widths[i], max(width, len(c.Title)))
		}
		total += t.widths[i]
	}
	for ; total > width && t.widestShrinkable() >= 0; total-- {
		t.widths[t.widestShrinkable()]--
	}
	return t
}

func (t *Table) widestShrinkable() int {
	widest := -1
	for i, c := range t.columns {
		if c.Shrinkable && t.widths[i] > len(c.Title) && (widest < 0 || t.widths[i] > t.widths[widest]) {
			widest = i
		}
	}
	return widest
}

// Take returns the rows as lines, and forgets them.
func (t *Table) Take() []string {
	lines := make([]string, len(t.rows))
	for i, row := range t.rows {
		lines[i] = t.line(row)
	}
	t.rows, t.bytes = nil, 0
	return lines
}

func (t *Table) line(cells []string) string {
	var line strings.Builder
	padding := 0 // spaces, which are written only if something follows them
	for i, cell := range cells {
		if t.columns[i].Shrinkable {
			cell = clipMiddle(cell, t.widths[i])
		}
		spare := t.widths[i] - Width(cell)
		if t.columns[i].AlignRight {
			padding, spare = padding+spare, 0
		}
		if cell != "" {
			line.WriteString(strings.Repeat(" ", padding))
			line.WriteString(cell)
			padding = 0
		}
		padding += spare + len(gutter)
	}
	return line.String()
}
