package infile

// SupplyHeader puts a header above the first line, for a format whose columns are
// known though the file does not name them.
func (t *Text) SupplyHeader(header string) {
	t.Head()
	t.ahead = append([]Line{{Text: header}}, t.ahead...)
}

// Unused returns the names, as [ColumnName] gives them, of the columns that
// [Columns.Find] has not returned.
func (c *Columns) Unused() (names []string) {
	for i, name := range c.names {
		if !c.used[i] && name != "" {
			names = append(names, name)
		}
	}
	return names
}

// IgnoreRest spares the warning of unused columns, where a known program has
// written them.
func (c *Columns) IgnoreRest() {
	for i := range c.used {
		c.used[i] = true
	}
}
