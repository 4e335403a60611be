apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    app.kubernetes.io/name: orders
    app.kubernetes.io/instance: {{ .Release.Name }}
  ports:
    - name: http
      port: 80
      # A number, because older clusters can't find a sidecar's port by name.
      targetPort: {{ .Subcharts.bailiff.Values.gate.proxy.port }}
