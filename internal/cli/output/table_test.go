package output

import (
	"strings"
	"testing"
)

func TestTablesFitTheLineAndKeepNamesWhole(t *testing.T) {
	long := strings.Repeat("n", 70)
	var out strings.Builder
	(&Terminal{Stdout: &out}).FitTable([][]string{
		{"CHANGE", "NAME", "VALUE", "RELEASE"},
		{"added", long, strings.Repeat("0", 64), "Qwen2.5-72B-Instruct-GPTQ-Int4 2027.03.01"},
		{"added", "模型", "1", "a\nb"},
	}, 2, 3)
	pad := func(n int) string { return strings.Repeat(" ", n) }
	want := "CHANGE  NAME" + pad(62) + "VALUE         RELEASE\n" +
		"added   " + long + "\n" + pad(74) + "00000…000000  Qwen2….03.01\n" +
		"added   模型" + pad(62) + "1             a\\nb\n"
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
