{{- $lines := "" -}}
{{- range list "store" "config" "mesh" "egress" -}}
  {{- $lines = print $lines (include (print "cachew." . "Refusals") $) -}}
{{- end -}}
{{- with splitList "\n" $lines | compact | uniq -}}
  {{- fail (print "these values cannot be used:\n- " (join "\n- " .)) -}}
{{- end -}}
